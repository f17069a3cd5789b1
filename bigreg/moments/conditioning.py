"""When cross-products hold enough digits, and their factor if they do.

Each cross-product carries a rounding error of about eps·dᵢ·dⱼ, where d² are the sums of squares that went
into it. Divided by d, the matrix loses log₁₀ of its least eigenvalue in digits. The cells of a
categorical always sum to their parent column; such directions are known exactly, and are set aside.
"""

import functools
import itertools
from collections import defaultdict

import numpy as np

from bigreg.formula.design import ColumnKey, ColumnSet
from bigreg.numerics.arrays import Floats

LEAST_EIGENVALUE = 1e-5


@functools.lru_cache(maxsize=8)
def identities(column_keys: tuple[ColumnKey, ...]) -> Floats:
    """As columns, combinations of the cells that are constant whatever the data."""
    members: dict[ColumnSet, list[int]] = defaultdict(list)
    for position, column_key in enumerate(column_keys):
        members[column_key.column_set].append(position)
    column_sets: dict[str, list[ColumnSet]] = defaultdict(list, {"": [ColumnSet("")]})
    for column_set in list(members):
        column_sets[column_set.product].append(column_set)
    vectors: list[Floats] = []
    for siblings in column_sets.values():
        linked: set[tuple[ColumnSet, frozenset[str]]] = set()
        for first, second in itertools.combinations(sorted(siblings, key=lambda f: len(f.categoricals)), 2):
            shared = frozenset(first.categoricals) & frozenset(second.categoricals)
            if {(first, shared), (second, shared)} <= linked:
                continue
            linked |= {(first, shared), (second, shared)}
            margins: dict[object, Floats] = defaultdict(lambda: np.zeros(len(column_keys)))
            for column_set, sign in ((first, 1), (second, -1)):
                for position in members[column_set]:
                    margins[tuple(pair for pair in column_keys[position].levels if pair[0] in shared)][
                        position
                    ] = sign
            vectors += margins.values()
    return np.array(vectors).reshape(len(vectors), len(column_keys)).T


def is_safe(products: Floats, squares: Floats, known: Floats) -> bool:
    padded = _padded(products, squares, known)[0]
    padded.flat[:: len(padded) + 1] -= LEAST_EIGENVALUE
    try:
        np.linalg.cholesky(padded)
    except np.linalg.LinAlgError:
        return False
    return True


def factor_of(products: Floats, squares: Floats, known: Floats) -> Floats:
    """A factor of safe cross-products, in which the identities hold to rounding."""
    padded, null = _padded(products, squares, known)
    factor = np.linalg.cholesky(padded).T
    if null is not None:
        factor -= (factor @ null) @ null.T
    return factor * np.sqrt(squares)


def spectral_factor(
    products: Floats, squares: Floats, known: Floats, rounding: float
) -> tuple[Floats, float, bool]:
    """A factor of any cross-products, the least eigenvalue kept, and whether one was only `rounding`."""
    padded, null = _padded(products, squares, known)
    values, vectors = np.linalg.eigh(padded)
    kept = values > rounding
    factor = (vectors * np.sqrt(values * kept)).T
    if null is not None:
        factor -= (factor @ null) @ null.T
    return factor * np.sqrt(squares), float(values[kept].min(initial=1)), not kept.all()


def _padded(products: Floats, squares: Floats, known: Floats) -> tuple[Floats, Floats | None]:
    """The scaled matrix, with eigenvalue 1 in place of each that is known to be 0."""
    norms = np.sqrt(squares)
    inverse = 1 / np.where(norms > 0, norms, np.inf)
    padded = products * inverse * inverse[:, None]
    padded.flat[:: len(padded) + 1] += norms == 0
    if not known.shape[1]:
        return padded, None
    null = _orthonormal(known, norms)
    return padded + null @ null.T, null


def _orthonormal(known: Floats, norms: Floats) -> Floats:
    # The rank comes from the exact 0 and ±1 entries, which no scale of the data can blur.
    present = known * (norms > 0)[:, None]
    values, vectors = np.linalg.eigh(present.T @ present)
    return np.linalg.qr(present @ vectors[:, values > 1e-7] * norms[:, None])[0]
