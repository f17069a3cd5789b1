"""A pseudo-random number for each row, for samples and for the folds of cross-validation."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bigreg.numerics.arrays import Indices


def hashed_folds(start: int, size: int, count: int, seed: int) -> Indices:
    """The fold of each of `size` rows, of which the first has the number `start`."""
    return (((lots(start, size, seed) >> 32) * count) >> 32).astype(np.intp)


def lots(start: int, size: int, seed: int) -> NDArray[np.uint64]:
    """SplitMix64 of each row's number, which depends on neither batches nor library versions."""
    origin = _mixed(np.array([seed % 2**64], np.uint64))
    steps = np.arange(start + 1, start + size + 1, dtype=np.uint64)
    return _mixed(origin + steps * np.uint64(0x9E3779B97F4A7C15))


def _mixed(state: NDArray[Any]) -> NDArray[Any]:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)
