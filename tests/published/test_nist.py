"""NIST's certified results."""

import warnings

import polars as pl
import pytest

import bigreg as br
from tests.support import Batched, correct_digits, reference

DIGITS = {"norris": 11.5, "pontius": 11, "noint1": 14, "noint2": 14, "filip": 6.5, "longley": 12}
DIGITS |= {"wampler1": 8.5, "wampler2": 12, "wampler3": 8.5, "wampler4": 7, "wampler5": 5}
# What exact arithmetic gets from the data as doubles.
LIMITS = {"norris": 14.1, "pontius": 13.5, "filip": 7.6, "longley": 14.6, "wampler1": 15, "wampler2": 13.2}
LIMITS |= {"wampler3": 15, "wampler4": 15, "wampler5": 15}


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
    fit = check_certified(name, lambda data: Batched(data, size))
    assert any("refine()" in note for note in fit.notes) == (name == "wampler5")


@pytest.mark.parametrize("size", [1000, 7])
@pytest.mark.parametrize("name", LIMITS)
def test_refined_digits(name, size):
    refined = check_certified(name, lambda data: Batched(data, size)).refine()
    certified = reference(f"nist/{name}")[1]["parameters"]
    for ours, theirs in zip(refined.coefficients["estimate"], certified, strict=True):
        assert correct_digits(ours, float(theirs["estimate"])) >= LIMITS[name] - 0.5
