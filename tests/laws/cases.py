"""The models that the laws hold for, and the random cases that they are tried on.

A new model joins with a line in MODELS.
"""

import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

import bigreg as br

CRITERIA = ("aic", "aicc", "sbc", "cp", "adj_r_squared")
METHODS = (
    *("enter", "forward", "backward", "stepwise", "maxr", "minr"),
    *(search(criterion=name) for search in (br.Forward, br.Backward, br.Stepwise) for name in CRITERIA),
)


@dataclass(frozen=True)
class Model:
    verb: Callable
    response: str = "y"
    """A column of `table`."""

    options: dict = field(default_factory=dict)
    methods: tuple = field(default=(), repr=False)
    """What its `method=` takes."""

    measures: tuple = ("sse", "df_residual")
    """The members of `stats` that tell how well it fits."""

    effects: tuple = (2, 3)
    """The types of `effects` that it has."""

    tolerance: float = 1e-7
    ending: str = ""
    """What its formulas have after the terms."""


MODELS = {
    "least squares": Model(br.fit, methods=METHODS),
    "weighted least squares": Model(br.fit, options={"reg_weight": "weight"}, methods=METHODS),
    "iv with absorbed effects": Model(
        br.iv, measures=("r_squared", "df_residual"), ending=" | count + copies | y2 ~ weight + event"
    ),
}


def for_models(having=lambda model: True):
    chosen = {name: model for name, model in MODELS.items() if having(model)}
    return pytest.mark.parametrize("model", chosen.values(), ids=chosen)


def examples(count):
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def table(seed, rows=240, empty_cell=False):
    """Numbers x and z, categoricals a, b and dose, a Boolean, weights, and responses of several kinds."""
    rng = np.random.default_rng(seed)
    x, z, noise, other = rng.standard_normal((4, rows))
    a, b, dose = rng.permuted(np.tile(np.arange(rows) % 3, (3, 1)), axis=1)
    if empty_cell:
        b = np.where((a == seed % 3) & (b == seed // 3 % 3), (b + 1) % 3, b)
    flag = rng.random(rows) < 0.4
    pieces = np.column_stack([x, z, x * x, a, b, dose, flag, x * a, a * b, flag * a, x * z])
    signal = pieces @ (rng.normal(0, 0.4, 11) * (rng.random(11) < 0.6))
    columns = {
        "y": 2 + signal + noise,
        "y2": signal / 2 + other,
        "event": rng.random(rows) < 1 / (1 + np.exp(-signal / 2)),
        "count": rng.poisson(np.exp(np.tanh(signal))),
        "x": x + 0.5,
        "z": z + 0.4 * x,
        "a": np.array([*"pqr"])[a],
        "b": np.array([*"uvw"])[b],
        "dose": np.array([0.1, 2.0, 12.35])[dose],
        "flag": flag,
        "copies": rng.integers(1, 4, rows),
        "weight": rng.uniform(0.5, 2, rows),
    }
    return pl.DataFrame(columns)


POLY = "poly(x, 2, raw=True)"
MAIN_EFFECTS = ("x", "z", "a", "b", "C(dose)", "flag", POLY)
INTERACTIONS = ("x:a", "a:b", "a:flag", "x:z", "x:flag", "x:b", "a:C(dose)", "x:a:flag", f"{POLY}:b")


def with_lower_terms(terms):
    products = (term.split(":") for term in terms)
    lower = (
        ":".join(name for i, name in enumerate(names) if chosen >> i & 1)
        for names in products
        for chosen in range(1, 2 ** len(names))
    )
    return tuple(dict.fromkeys(lower))


@dataclass(frozen=True)
class Case:
    model: Model
    seed: int
    terms: tuple
    intercept: bool
    empty_cell: bool = False
    options: dict = field(default_factory=dict)

    @property
    def rows(self):
        return table(self.seed, empty_cell=self.empty_cell)

    @property
    def formula(self):
        return (
            f"{self.model.response} ~ "
            + " + ".join([str(int(self.intercept)), *self.terms])
            + self.model.ending
        )

    def fit(self, source=None, **options):
        source = self.rows if source is None else source
        with quietly():
            return self.model.verb(source, self.formula, **{**self.model.options, **self.options, **options})

    def with_terms(self, terms):
        """The plain fit of these terms. They may be named as in a table."""
        spelt = {"poly(x, 2)": POLY, "dose": "C(dose)"}
        terms = (":".join(spelt.get(name, name) for name in term.split(":")) for term in terms)
        return replace(self, terms=tuple(terms), options={})


@st.composite
def cases(draw, model, complete=False, searched=False, gaps=False):
    """With `complete`, the formula has the intercept and all lower terms. `gaps` allows an empty cell."""
    terms = draw(st.lists(st.sampled_from(MAIN_EFFECTS + INTERACTIONS), min_size=2, max_size=5, unique=True))
    if complete or draw(st.booleans()):
        terms = with_lower_terms(terms)
    options = {}
    if searched and model.methods:
        options = {"method": draw(st.sampled_from(model.methods)), "hierarchy": draw(st.booleans())}
    seed, intercept = draw(st.integers(0, 999)), complete or draw(st.booleans())
    return Case(model, seed, tuple(terms), intercept, gaps and draw(st.booleans()), options)


@contextmanager
def quietly():
    """Random formulas have aliased terms and the like, of which bigreg rightly warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BigregWarning)
        yield


def assert_close(model, left, right):
    left, right = np.array(left, float), np.array(right, float)
    np.testing.assert_allclose(left, right, rtol=model.tolerance, atol=model.tolerance)


def predictions(fit, rows):
    with quietly():
        return fit.predict(rows).collect()["pred"]


def measures(model, fit):
    return [getattr(fit.stats, name) for name in model.measures]


def assert_same_table(model, left, right):
    assert left.columns == right.columns
    for name, dtype in left.schema.items():
        if dtype.is_float():
            assert_close(model, left[name], right[name])
        else:
            assert left[name].to_list() == right[name].to_list()
