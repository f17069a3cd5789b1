"""What is measured. The first job of a suite is the yardstick of its ratios."""

from typing import NamedTuple


class Suite(NamedTuple):
    title: str
    file: str
    jobs: dict[str, str]


TABLES = {
    "main": {"rows": 10_000_000, "predictors": 20},
    "huge": {"rows": 100_000_000, "predictors": 20},
    "wide": {"rows": 1_000_000, "predictors": 200},
    "narrow": {"rows": 10_000_000, "predictors": 3},
    "factor": {"rows": 10_000_000, "predictors": 20, "levels": 50},
    "gaps": {"rows": 10_000_000, "predictors": 20, "gaps": True},
    "collinear": {"rows": 10_000_000, "predictors": 20, "collinear": True},
    "small": {"rows": 1_000, "predictors": 20},
    "groups": {"rows": 10_000_000, "predictors": 20, "groups": 1000},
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
_WRITE = {"baseline and a plain copy": "baselines.copy", "bigreg, fit and write": "ours.write"}

SUITES = {
    "parquet": Suite("10M × 20, Parquet", "main.parquet", _OURS | _STEPWISE | _PEERS),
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
        "10M × 20, second pass",
        "main.parquet",
        {
            "baseline": "baselines.baseline",
            "bigreg, fit": "ours.fit",
            "bigreg, fit and diagnose": "ours.diagnose",
            "bigreg, fit and report": "ours.report",
        },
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
        {"bigreg, ungrouped": "ours.fit", "bigreg": "ours.by_group"},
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
