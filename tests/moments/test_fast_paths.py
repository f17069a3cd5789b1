"""The shortcuts of the first pass against the plain way."""

import math
from decimal import Decimal

import numpy as np
import polars as pl
import pytest

from bigreg.design.values import GLANCE_ROWS, SMALL_RANGE, codes_of, combine, numbers_of
from bigreg.formula.nodes import Column
from bigreg.numerics import factors, kernels
from bigreg.numerics.kernels import STRIP, gram

TEXT = ["b", None, "", "größe", "B", "b"]
LATE = ["m"] * GLANCE_ROWS + ["z", None, "a"]
NUMBERS = [
    ([3, -1, 3, 7], pl.Int64),
    ([2, None, 0, 1], pl.Int32),
    ([-128, 127] * 40, pl.Int8),
    ([0, SMALL_RANGE, 5], pl.Int64),
    ([2**53 - 1, 2**53, 2**53 + 1], pl.Int64),
    ([-(2**63), 2**63 - 1], pl.Int64),
    ([2**64 - 1, 2**64 - 2], pl.UInt64),
    ([4, 2, 4], pl.UInt64),
    ([2**100 + 1, 2**100], pl.Int128),
    ([2.0, -0.0, 0.0, -1.0], pl.Float64),
    ([1.0, 1.5, 2.0], pl.Float32),
    ([1.0, math.nan, None, 2.0], pl.Float64),
    ([1.0, math.inf, 2.0], pl.Float64),
    ([-math.inf, math.inf], pl.Float64),
    ([math.inf, math.inf], pl.Float64),
    ([math.nan, math.nan], pl.Float64),
    ([1e300, 1e300], pl.Float64),
    ([Decimal(10**20 + 1), Decimal(10**20), None], pl.Decimal(38, 0)),
    ([Decimal("1.50"), Decimal("2.00"), Decimal("1.50")], pl.Decimal(18, 2)),
    ([True, None, False], pl.Boolean),
    ([None, None], pl.Null),
]
TEXTS = [
    (values, dtype)
    for values in (TEXT, LATE, [None] * GLANCE_ROWS + ["a"], [None, None])
    for dtype in (pl.String, pl.Categorical, pl.Enum(["z", "never", "m", "größe", "b", "a", "B", ""]))
]


def batch_of(values, dtype):
    """In two chunks, of which the first is a slice."""
    whole = pl.Series("v", [values[-1], *values], dtype)
    return pl.concat([whole[1:2], whole[2:]], rechunk=False).to_frame()


@pytest.mark.parametrize(("values", "dtype"), NUMBERS + TEXTS)
def test_codes_give_back_the_values(values, dtype):
    index, levels = codes_of(Column("v"), batch_of(values, dtype))
    expected = [None if value != value else value for value in values]
    assert [levels[code] if code >= 0 else None for code in index] == expected
    assert levels == sorted(set(expected) - {None})


@pytest.mark.parametrize(("values", "dtype"), NUMBERS)
def test_numbers_are_the_values_as_floats(values, dtype):
    expected = [math.nan if value is None else float(value) for value in values]
    np.testing.assert_array_equal(numbers_of(Column("v"), batch_of(values, dtype)), expected)


@pytest.mark.parametrize("counts", [(3,), (1, 4), (3, 1, 5), (2000, 2000)])
def test_combinations_give_back_the_rows(counts):
    rng = np.random.default_rng(0)
    batch = pl.DataFrame({f"v{j}": rng.integers(count, size=2000) for j, count in enumerate(counts)})
    index, combinations = combine([codes_of(Column(name), batch) for name in batch.columns])
    assert [combinations[code] for code in index] == batch.rows()
    assert len(combinations) == batch.n_unique()


@pytest.mark.parametrize("width", [1, 2, 31, 32])
@pytest.mark.parametrize("size", [1, STRIP - 1, STRIP, 3 * STRIP + 7])
def test_gram_is_the_product_with_the_transpose(width, size):
    # Whole numbers make every order of summing exact. The rows are part of a longer buffer.
    whole = np.random.default_rng(0).integers(-1000, 1000, (width, size + 5))
    expected = whole[:, :size] @ whole[:, :size].T
    np.testing.assert_array_equal(gram(whole.astype(np.float64)[:, :size]), expected)


@pytest.mark.parametrize("gemm", [False, True])
def test_either_product_gives_the_cross_products(gemm, monkeypatch):
    monkeypatch.setattr(kernels, "prefers_gemm", lambda: gemm)
    rows = np.random.default_rng(0).integers(-9, 9, (7, 2345))
    np.testing.assert_array_equal(kernels.gram(rows.astype(float)), rows @ rows.T)


@pytest.mark.parametrize("large", [1, 100])
def test_either_solver_undoes_a_triangle(large, monkeypatch):
    monkeypatch.setattr(factors, "LARGE_TRIANGLE", large)
    upper, right = np.triu(np.arange(1.0, 26).reshape(5, 5)), np.arange(10.0).reshape(5, 2)
    np.testing.assert_allclose(factors.back_substituted(upper, upper @ right), right, atol=1e-12)
