"""Pseudo-random folds for cross-validation."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bigreg.numerics.arrays import Indices


def hashed_folds(start: int, size: int, count: int, seed: int) -> Indices:
    """Folds by SplitMix64 of the row number, so they depend on neither batches nor library versions."""
    origin = _mixed(np.array([seed % 2**64], np.uint64))
    state = origin + np.arange(start + 1, start + size + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (((_mixed(state) >> 32) * count) >> 32).astype(np.intp)


def _mixed(state: NDArray[Any]) -> NDArray[Any]:
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)
