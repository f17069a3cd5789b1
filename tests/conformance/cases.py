"""The three axes of the grid. A model joins with a line in RESULTS, and a source with one in SOURCES."""

import inspect
import typing

import polars as pl

import bigreg as br
from bigreg.models.glm.verb import BinomialFit
from bigreg.models.quantile.verb import QuantileFit
from tests.support import sample

row = pl.int_range(pl.len())
DATA = sample(60).with_columns(
    # Whole numbers repeat, which the test of lack of fit needs.
    a=pl.col("a").round().cast(pl.Int64),
    b=pl.when(row % 13 != 5).then(pl.col("b").round() / 2 + 0.25),
    # Rows with equal predictions may be drawn in either order, so they get equal weights.
    cw=pl.col("a").round().cast(pl.Int64) % 3 + 1,
    g=pl.when(row != 7).then("g"),
    positive=(pl.col("y") + 2) ** 2,
    fold=row % 3,
    id=row,
)
ROWS = {"case_weight": "cw", "reg_weight": "rw", "fit_on": "id >= 4"}
"""Every result is fitted with these, so that some rows are weighted, some held out and some incomplete."""


class Case:
    """A verb and its arguments. `then` turns its result into another of the same class.

    `refuses` names the members that must raise a ModelError. Any other error fails the test.
    `minimised` names those that hold the place of a minimum, which rounding leaves with half the digits.
    `kind` is the class of the result, if that is not the one in the verb's annotation.
    """

    def __init__(
        self, verb, formula, *, then=lambda result: result, refuses=(), minimised=(), kind=None, **options
    ):
        self.verb, self.refuses, self.minimised = verb, refuses, minimised
        self.on = lambda source: then(verb(source, formula, **ROWS | options))
        returned = typing.get_type_hints(inspect.unwrap(verb))["return"]
        self.kind = kind or typing.get_origin(returned) or returned


RESULTS = {
    "fit": Case(br.fit, "y ~ a + b + g", refuses=["add"]),
    "selected": Case(br.fit, "y ~ a + b + g + c", method=br.Stepwise(p_in=0.01, p_out=0.02)),
    "robust": Case(
        br.fit,
        "y ~ a + b + g",
        then=lambda fit: fit.robust_errors(cluster="id"),
        refuses=["add", "drop", "restrict", "at_step"],
    ),
    "survey": Case(
        br.fit,
        "y ~ a + b + g",
        survey=br.Survey(weight="rw", strata="h", cluster="a"),
        case_weight=None,
        reg_weight=None,
        refuses=["add", "drop", "restrict", "at_step", "robust_errors"],
    ),
    "glm": Case(br.glm, "I(c > 0) ~ a + b + g", family="binomial", kind=BinomialFit),
    "gamma": Case(br.glm, "positive ~ a + b + g + c", family="gamma", method="stepwise"),
    "multinomial": Case(br.glm, "g ~ a + b", family="multinomial"),
    "mixed": Case(br.mixed, "y ~ b + g + (1 | a) + (0 + c | h)"),
    "nonlinear": Case(br.nonlinear, "y ~ p * exp(q * a) + r * b", start={"p": 1, "q": 0.1, "r": 0}),
    "quantile": Case(br.quantile, "y ~ a + b + g", tau=0.7, kind=QuantileFit),
    "gam": Case(br.gam, "positive ~ s(c, k=6) + a + g", family="gamma"),
    "cox": Case(br.cox, "Surv(y, c < 1) ~ a + b + g + strata(h)"),
    "censored": Case(br.censored, "Surv(positive, c < 1) ~ a + b + g"),
    "panel": Case(br.panel, "y ~ b + c + g | a + h", refuses=["means"]),
    "iv": Case(br.iv, "c ~ b + g | positive ~ y + a"),
    "mm": Case(br.robust, "y ~ a + b + g"),
    "groups": Case(br.fit_by, "y ~ a + b", by="h"),
    "moments": Case(br.accumulate, "y ~ a + b + g"),
    "subsets": Case(br.subsets, "y ~ a + b + c + g"),
    "lar": Case(br.lar, "y ~ a + b + c"),
    "lasso": Case(br.lasso, "y ~ a + b + g", folds="fold"),
    "ridge": Case(br.ridge, "y ~ a + b + c", k=[0, 0.1]),
    "pcr": Case(br.pcr, "y ~ a + b + c"),
    "pls": Case(br.pls, "y ~ a + b + c"),
    "manova": Case(br.manova, "y + c ~ a + g"),
    "box_cox": Case(br.box_cox, "positive ~ a + b + g", minimised=["best", "plot"]),
    "surface": Case(br.response_surface, "y ~ a + b"),
}

SOURCES = {
    "frame": lambda place: DATA,
    "lazy": lambda place: DATA.lazy(),
    "pandas": lambda place: DATA.to_pandas(),
    "arrow": lambda place: DATA.to_arrow(),
    "parquet": lambda place: place.file("data.parquet", DATA.write_parquet),
    "csv": lambda place: place.file("data.csv", DATA.write_csv),
    "ndjson": lambda place: place.file("data.ndjson", DATA.write_ndjson),
    "duckdb": lambda place: place.database("duckdb").table(DATA),
    "sqlite": lambda place: place.database("sqlite").table(DATA),
    "postgresql": lambda place: place.fixture("postgresql").table(DATA),
    "spark": lambda place: place.fixture("spark").createDataFrame(DATA.to_arrow()).coalesce(2),
}

ARGUMENTS = {
    "add": ["c"],
    "drop": ["a"],
    "at_step": [1],
    "test": ["Intercept = 1"],
    "estimate": ["2 * Intercept"],
    "restrict": ["a + b = 1"],
    "means": ["g"],
    "contrasts": ["g"],
    "get": ["u"],
}
"""For the methods that need some. Those that take a source or a path are called in `answers.py`."""
