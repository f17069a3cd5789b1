"""Tries out what was read from a saved file.

A checksum shows that a file is as it was written, but another program may have written it. Whether its parts
fit together is known only to the code that uses them, so that code is run once, before the user's.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from bigreg.api.moments import Moments
from bigreg.errors import BigregError
from bigreg.formula.evaluate import evaluate
from bigreg.formula.nodes import columns_of
from bigreg.moments.accumulation import Accumulation
from bigreg.scoring.rescan import Rescan


def rehearse(opened: Any, moments: Accumulation) -> None:
    """Print it, and predict a row of missing values. Parts that do not fit raise whatever they raise."""
    design = moments.design
    variables = [*design.variables, *design.keys.values(), *moments.rules.variables]
    nodes = [node for variable in variables if variable for node in variable.nodes]
    row = pl.DataFrame({name: [None] for name in columns_of(*nodes)})
    for node in nodes:
        evaluate(node, lambda _: np.ones(1))
    # Sound moments may have no rows, and a sound fit may be unable to predict.
    with suppress(BigregError):
        if isinstance(opened, Moments):
            repr(opened), moments.notes, moments.counts.incomplete, moments.described(design)
            return
        str(opened.summary())
        model = opened._model  # noqa: SLF001
        scored = Rescan.for_prediction(model, row, None).scan().read(row, 0)
        for output in model.predictor.outputs(model.predictor.predictions).values():
            scored.column(output)
