"""What is measured. The first job of a suite is the yardstick of its ratios."""

from typing import NamedTuple


class Suite(NamedTuple):
    title: str
    file: str
    jobs: dict[str, str]
    exact: str | None = "tables.exact_least_squares"
    """The job that gives the right estimates. Without one, the digits are those shared with bigreg."""


PREDICTORS = [f"x{j + 1}" for j in range(20)]

TABLES = {
    "main": {"rows": 10_000_000, "predictors": 20},
    "snappy": {"rows": 10_000_000, "predictors": 20, "compression": "snappy"},
    "huge": {"rows": 100_000_000, "predictors": 20},
    "wide": {"rows": 1_000_000, "predictors": 200},
    "narrow": {"rows": 10_000_000, "predictors": 3},
    "factor": {"rows": 10_000_000, "predictors": 20, "levels": 50},
    "gaps": {"rows": 10_000_000, "predictors": 20, "gaps": True},
    "collinear": {"rows": 10_000_000, "predictors": 20, "collinear": True},
    "small": {"rows": 1_000, "predictors": 20},
    "groups": {"rows": 10_000_000, "predictors": 20, "groups": 1000},
    "tiny": {"rows": 500, "predictors": 5},
    "stores": {"rows": 1_000_000, "predictors": 5, "groups": 10_000, "compression": "snappy"},
    "brands": {"rows": 1_000_000, "predictors": 5, "levels": 1000, "groups": 10_000, "compression": "snappy"},
    "five": {"rows": 1_000_000, "predictors": 5, "compression": "snappy"},
    "candidates": {"rows": 20_000, "predictors": 500, "compression": "snappy"},
    "million": {"rows": 1_000_000, "predictors": 20},
    "influence": {"rows": 5_000, "predictors": 20},
    "thirty": {"rows": 100_000, "predictors": 30},
}

_OURS = {"baseline": "baselines.baseline", "bare scan": "baselines.scan", "bigreg": "ours.fit"}
_STEPWISE = {"bigreg, stepwise": "ours.stepwise"}
_DUCKDB = {"DuckDB sums": "peers.duckdb_sums"}
_PEERS = {
    "polars-ds": "peers.polars_ds",
    "polars-ols": "peers.polars_ols",
    **_DUCKDB,
    "scikit-learn": "peers.scikit_learn",
    "statsmodels": "peers.statsmodels",
}
# polars-ds 0.13 fails with weights on Polars 2.
_WEIGHING_PEERS = {label: job for label, job in _PEERS.items() if label != "polars-ds"}
_SECOND_PASS = {
    "bigreg, fit and robust errors": "ours.robust_errors",
    "bigreg, fit and diagnose": "ours.diagnose",
    "bigreg, fit and report": "ours.report",
}
_WRITE = {"baseline and a plain copy": "baselines.copy", "bigreg, fit and write": "ours.write"}

SUITES = {
    "parquet": Suite("10M × 20, Parquet", "main.parquet", _OURS | _STEPWISE | _PEERS),
    "snappy": Suite("10M × 20, Parquet with snappy", "snappy.parquet", _OURS | _STEPWISE | _SECOND_PASS),
    "csv": Suite("10M × 20, CSV", "main.csv", _OURS | _PEERS),
    "wide": Suite("1M × 200", "wide.parquet", _OURS | _PEERS),
    "narrow": Suite("10M × 3", "narrow.parquet", _OURS | _PEERS),
    "factor": Suite(
        "10M × 20 and a 50-level factor", "factor.parquet", _OURS | {"pyfixest": "peers.pyfixest"}
    ),
    "gaps": Suite("10M × 20, weights and missing values", "gaps.parquet", _OURS | _WEIGHING_PEERS),
    "collinear": Suite("10M × 20, ill-conditioned", "collinear.parquet", _OURS | _PEERS),
    "small": Suite("1,000 × 20", "small.parquet", _OURS | _PEERS),
    "write": Suite("10M × 20, writing 19 more columns", "main.parquet", _WRITE),
    "diagnose": Suite(
        "10M × 20, second pass", "main.parquet", {"baseline": "baselines.baseline"} | _SECOND_PASS
    ),
    "splines": Suite(
        "10M × 20, three of them as ns(x, 4)",
        "main.parquet",
        {"baseline": "baselines.baseline", "bigreg": "ours.splines"},
    ),
    "start": Suite(
        "500 × 5, CSV", "tiny.csv", {"importing Polars and NumPy": "baselines.imports", "bigreg": "ours.fit"}
    ),
    "many-groups": Suite(
        "1M × 5 in 10,000 groups",
        "stores.parquet",
        {"bigreg, ungrouped": "ours.ungrouped", "bigreg": "ours.by_group"},
    ),
    "clusters": Suite(
        "1M rows, a factor of 1,000 levels and 10,000 clusters, printed",
        "brands.parquet",
        {"bigreg, 5 numeric columns": "ours.numeric", "bigreg": "ours.clustered"},
    ),
    "many-files": Suite(
        "1M × 5 in 2,000 files", "five.parquet", {"bigreg, one file": "ours.fit", "bigreg": "ours.from_parts"}
    ),
    "criterion": Suite(
        "20,000 × 500, selection",
        "candidates.parquet",
        {"bigreg, stepwise by F": "ours.stepwise", "bigreg, stepwise by SBC": "ours.stepwise_by_sbc"},
    ),
    "influence": Suite(
        "5,000 × 20, every influence statistic",
        "influence.parquet",
        {"bigreg": "ours.influence", "statsmodels": "peers.statsmodels_influence"},
    ),
    "lasso": Suite(
        "10M × 20, LASSO with 10 folds",
        "main.parquet",
        {"bigreg, plain fit": "ours.fit", "bigreg": "ours.lasso", "LassoLarsCV": "peers.lasso_lars_cv"},
    ),
    "subsets": Suite(
        "100,000 × 30, the best subset of each size",
        "thirty.parquet",
        {"bigreg, plain fit": "ours.fit", "bigreg, after the pass": "ours.subsets"},
    ),
    "groups": Suite(
        "10M × 20 in 1,000 groups",
        "groups.parquet",
        {"bigreg, ungrouped": "ours.ungrouped", "bigreg": "ours.by_group"},
    ),
    "duckdb": Suite(
        "10M × 20, a DuckDB table",
        "main.duckdb",
        _DUCKDB | {"bigreg": "ours.fit", "bigreg, pushed down": "ours.pushed_down"},
    ),
    "postgres": Suite(
        "1M × 20, PostgreSQL on loopback",
        "million.parquet",
        {
            "bigreg, streamed": "servers.postgres_streamed",
            "bigreg, pushed down": "servers.postgres_pushed_down",
        },
    ),
    "spark": Suite(
        "10M × 20, Spark with two local workers",
        "main.parquet",
        {"MLlib with p values": "servers.mllib", "bigreg": "servers.spark"},
    ),
    "huge": Suite("100M × 20", "huge.parquet", _OURS | _STEPWISE | _DUCKDB),
    "huge-write": Suite("100M × 20, writing 19 more columns", "huge.parquet", _WRITE),
}


def _model(
    name: str, title: str, job: str, peers: dict[str, str], table: str = "outcomes"
) -> dict[str, Suite]:
    """Suites on 10M and 100M rows, and one with the peers on 1M, as some would take an hour on more."""
    ours = {"bigreg": f"models.{job}"}
    first = (
        {"bigreg, 5 slopes": "models.five_slopes"} if table == "panel" else {"baseline": "baselines.outcomes"}
    )
    rivals = {label: f"model_peers.{peer}" for label, peer in peers.items()}
    return {
        name: Suite(f"{title}, 10M rows", f"{table}.parquet", first | ours, None),
        f"{name}-huge": Suite(f"{title}, 100M rows", f"{table}-tenfold", ours, None),
        f"{name}-peers": Suite(f"{title}, 1M rows", f"{table}-tenth.parquet", ours | rivals, None),
    }


def _on_all_rows(name: str, exact: str | None = None, **more: str) -> None:
    """Move a model's peers to its suite of 10M rows."""
    jobs = SUITES[name].jobs | more | SUITES.pop(f"{name}-peers").jobs
    SUITES[name] = SUITES[name]._replace(jobs=jobs, exact=exact)


_LOGISTIC = {"glum": "glum", "scikit-learn": "scikit_learn", "polars-ds": "polars_ds"}
SUITES |= _model("logistic", "Logistic", "logistic", _LOGISTIC | {"statsmodels": "statsmodels_logit"})
_on_all_rows("logistic", "model_tables.exact_logistic", **{"bigreg, with margins": "models.margins"})
SUITES |= _model(
    "panel", "Absorbed", "absorbed", {"pyfixest": "pyfixest", "hdfe-stream": "hdfe_stream"}, "panel"
)
_on_all_rows("panel")
SUITES |= _model("mixed", "Mixed", "mixed", {"lme4": "lme4", "statsmodels": "statsmodels_mixed"}, "panel")
SUITES |= _model(
    "quantile", "Median", "median", {"quantreg": "quantreg", "statsmodels": "statsmodels_median"}
)
SUITES |= _model("robust", "MM", "mm", {"robustbase": "robustbase", "statsmodels, M": "statsmodels_rlm"})
SUITES |= _model("cox", "Cox", "cox", {"survival": "survival_cox", "lifelines": "lifelines_cox"})
SUITES |= _model(
    "weibull", "Weibull", "weibull", {"survival": "survival_weibull", "lifelines": "lifelines_weibull"}
)
SUITES |= _model("gam", "Three smooths", "smooths", {"mgcv's bam": "bam"})
SUITES |= {
    "logistic-csv": Suite(
        "Logistic, 10M rows of CSV",
        "outcomes.csv",
        {"bigreg, least squares": "models.least_squares", "bigreg": "models.logistic"},
        None,
    ),
    "logistic-spark": Suite(
        "Logistic, 10M rows, Spark with two local workers",
        "outcomes.parquet",
        {"MLlib": "servers.mllib_logistic", "bigreg": "servers.spark_logistic"},
        "model_tables.exact_logistic",
    ),
    "cox-distinct": Suite(
        "Cox, 10M distinct times", "outcomes.parquet", {"bigreg": "models.cox_distinct"}, None
    ),
    "snappy-huge": Suite("Least squares, 100M rows", "snappy-tenfold", _OURS, None),
}

OVERVIEW = {
    "Least squares": ("parquet", "snappy-huge", "parquet", "10M"),
    "Logistic": ("logistic", "logistic-huge", "logistic", "10M"),
    "Absorbed effects": ("panel", "panel-huge", "panel", "10M"),
    **{
        title: (name, f"{name}-huge", f"{name}-peers", "1M")
        for name, title in {
            "mixed": "Mixed",
            "quantile": "Median",
            "robust": "Robust (MM)",
            "gam": "Three smooths",
            "cox": "Cox",
            "weibull": "Weibull",
        }.items()
    },
}
"""For each model, its suites on 10M rows, on 100M, and with the peers, and how many rows those had."""
