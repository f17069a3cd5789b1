"""NIST's certified results."""

import warnings

import polars as pl
import pytest

import bigreg as br
from tests.support import Batched, correct_digits, reference

DIGITS = {"norris": 11.5, "pontius": 11, "noint1": 14, "noint2": 14, "filip": 6.5, "longley": 12}
DIGITS |= {"wampler1": 8.5, "wampler2": 12, "wampler3": 8.5, "wampler4": 7, "wampler5": 5}


def check_certified(name, make_source, **options):
    data, certified = reference(f"nist/{name}")
    degree = certified["polynomial_degree"]
    formula = f"y ~ poly(x, {degree}, raw=True)" if degree else "y ~ ."
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is perfect")
        fit = br.fit(make_source(data.cast(pl.Float64)), formula, intercept=certified["intercept"], **options)
    for ours, theirs in zip(fit.coefficients.iter_rows(named=True), certified["parameters"], strict=True):
        assert correct_digits(ours["estimate"], float(theirs["estimate"])) >= DIGITS[name]
        assert correct_digits(ours["std_error"], float(theirs["std_error"])) >= DIGITS[name]
    assert correct_digits(fit.stats.r_squared, float(certified["r_squared"])) >= DIGITS[name]
    return fit


@pytest.mark.parametrize("size", [1000, 7])
@pytest.mark.parametrize("name", DIGITS)
def test_correct_digits(name, size):
    check_certified(name, lambda data: Batched(data, size))
