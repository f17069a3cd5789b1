"""What many tests share."""

import json
import math
import os
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bigreg as br
from bigreg.sources.frames import DataFrameSource

ROOT = Path(__file__).parent.parent
DATA = ROOT / "data"
REFERENCE = ROOT.parent / "shared" / "reference"
few_clusters = pytest.mark.filterwarnings("ignore:There are only .* clusters")


def unavailable(reason):
    """Skip on a user's machine, and fail in CI."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def reference(name):
    """The data and the results of a case such as "sas/fitness"."""
    if not REFERENCE.is_dir():
        unavailable(f"the reference results are not in {REFERENCE}")
    data = pl.read_csv(REFERENCE / f"{name}.csv", infer_schema_length=None)
    return data, json.loads((REFERENCE / f"{name}.json").read_text(encoding="utf-8"))


def assert_printed(value, printed):
    """`value` rounds to the text that a manual prints."""
    printed = str(printed)
    if printed.startswith("<"):
        assert value < float(printed[1:])
    else:
        half_unit = 0.5 * 10.0 ** Decimal(printed).as_tuple().exponent
        assert abs(value - float(printed)) <= half_unit * (1 + 1e-6), f"{value} is not {printed}"


def assert_same(left, right, rel=1e-9, absolute=1e-11):
    assert_frame_equal(left, right, rel_tol=rel, abs_tol=absolute, check_dtypes=False)


def by_term(fit, column="estimate"):
    return dict(fit.coefficients.select("term", column).iter_rows())


def correct_digits(value, certified):
    error = abs(value - certified) / abs(certified) if certified else abs(value)
    return 16 if error == 0 else -math.log10(error)


def sample(rows=200, seed=0):
    """Correlated numbers a, b, c; categories g, h; weights cw (whole) and rw; and a response y."""
    rng = np.random.default_rng(seed)
    a, b, c, noise = rng.standard_normal((4, rows))
    g, h = rng.choice(["p", "q", "r"], rows), rng.choice(["u", "v"], rows)
    columns = {"a": a + 3, "b": b + 0.5 * a, "c": c - 0.3 * b, "g": g, "h": h}
    columns |= {"cw": rng.integers(1, 4, rows), "rw": rng.uniform(0.5, 2, rows)}
    return pl.DataFrame({"y": 1 + 2 * a - b + (g == "q") + noise, **columns})


class Batched(DataFrameSource):
    """A frame in batches of a chosen size, which counts its passes."""

    def __init__(self, frame, size):
        super().__init__(frame)
        self.size, self.passes, self.asked = size, 0, []

    def batches(self, columns):
        self.passes += 1
        self.asked = list(columns)
        return self._frame[list(columns)].iter_slices(self.size)


def r_cases(verb):
    """The names of R's cases for a verb. Without the reference results there is one, which `r_case` skips."""
    if not REFERENCE.is_dir():
        return ["absent"]
    return [name for name, case in _r_cases().items() if case["verb"] == verb]


def r_case(name):
    """The fit that one of R's cases asks for, and the case."""
    if not REFERENCE.is_dir():
        unavailable(f"the reference results are not in {REFERENCE}")
    case = _r_cases()[name]
    fit = getattr(br, case["verb"])(REFERENCE / "r" / case["table"], case["formula"], **case["options"])
    return fit.robust_errors(**case["robust_errors"]) if "robust_errors" in case else fit, case


def assert_as_in_r(fit, case):
    """Compare whatever the case has of the coefficients, the figures and three rows' variables."""
    rtol, expected = case["rtol"], case.get("coefficients", {})
    # R writes a level's name with no brackets.
    names = [re.sub(r"[][()]", "", name) for name in fit._model.estimates.names]
    order = [names.index(re.sub(r"[][()]", "", name)) for name in np.atleast_1d(expected.get("term", []))]
    for column, values in expected.items():
        if column != "term" and values is not None:
            np.testing.assert_allclose(
                fit.coefficients[column].to_numpy()[order], values, rtol, err_msg=column
            )
    for name, value in case.get("stats", {}).items():
        assert getattr(fit.stats, name) == pytest.approx(value, rel=rtol), name
    for name, values in case.get("variables", {}).items():
        found = fit.augment(variables=name, prefix="_").collect()[f"_{name}"][[0, 1, 6]]
        np.testing.assert_allclose(found, values, rtol, err_msg=name)


def _r_cases():
    return json.loads((REFERENCE / "r" / "cases.json").read_text(encoding="utf-8"))
