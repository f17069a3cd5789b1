"""Array types, and result tables in which an undefined figure is null."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def figure(value: float | np.floating[Any]) -> float | None:
    """The value as a float, or None if it is NaN or infinite."""
    return float(value) if math.isfinite(value) else None


def figures(name: str, values: Any) -> pl.Series:
    """A Float64 column with nulls in place of NaN and infinities."""
    array = np.atleast_1d(np.asarray(values, dtype=np.float64))
    finite = np.isfinite(array)
    if len(array) < 100:
        # For an array Polars imports `numpy.ma`, which takes longer than a small fit.
        return pl.Series(name, [figure(value) for value in array.tolist()], pl.Float64)
    if finite.all():
        return pl.Series(name, array)
    return pl.Series(name, np.where(finite, array, np.nan), nan_to_null=True)


def table(labels: Mapping[str, Any] | None = None, /, **numbers: Any) -> pl.DataFrame:
    """A DataFrame of label columns (text, or a ready Series), and then columns of figures."""
    leading = [
        values.alias(name) if isinstance(values, pl.Series) else pl.Series(name, values, dtype=pl.String)
        for name, values in (labels or {}).items()
    ]
    return pl.DataFrame([*leading, *(figures(name, values) for name, values in numbers.items())])
