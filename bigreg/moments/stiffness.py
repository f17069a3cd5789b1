"""The penalties of smooths, as far as they bear on whether cross-products hold enough digits.

B-splines at the thin ends of a predictor's range are nearly dependent, but a penalised fit never relies on
the rows to tell them apart. Judged without the penalty, every such design would need the slower QR.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bigreg.formula.design import ColumnKey, Design
from bigreg.formula.nodes import Learnt
from bigreg.numerics.arrays import Floats


def second_differences(size: int) -> Floats:
    """Those of a smooth's coefficients, of which it has `size` after a first that is 0."""
    return np.diff(np.eye(size + 1), 2, axis=0)[:, 1:]


class Stiffness:
    """Finds the smooths of a design among columns of moments. It is false if there are none."""

    def __init__(self, design: Design) -> None:
        nodes = ((key, product.nodes[0]) for key, product in design.products.items())
        self._nodes = {key: node for key, node in nodes if isinstance(node, Learnt) and node.function == "s"}

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def of(self, column_keys: Sequence[ColumnKey], squares: Floats) -> Floats:
        """Penalties about as large as the cross-products of their columns."""
        curves: dict[Any, dict[int, int]] = defaultdict(dict)
        for position, key in enumerate(column_keys):
            if node := self._nodes.get(key.product):
                curves[replace(node, column=0), key.levels][node.column] = position
        penalties = np.zeros((len(squares),) * 2)
        for (node, _), places in curves.items():
            rows, own = second_differences(node.size)[:, list(places)], list(places.values())
            penalties[np.ix_(own, own)] = rows.T @ rows * squares[own].mean()
        return penalties
