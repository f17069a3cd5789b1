"""Other tools on the same files. Each imports its own library, as that is part of its time."""

import itertools
from pathlib import Path

from benchmarks.suites import TABLES


def _predictors(path: str) -> list[str]:
    return [f"x{j + 1}" for j in range(TABLES[Path(path).stem]["predictors"])]


def _weight(path: str) -> str | None:
    return "weight" if TABLES[Path(path).stem].get("gaps") else None


def _complete(path: str) -> object:
    from benchmarks.baselines import lazy

    return lazy(path).drop_nulls() if _weight(path) else lazy(path)


def _arrays(path: str) -> tuple:
    frame = _complete(path).collect()
    weights = frame["weight"].to_numpy() if _weight(path) else None
    return frame[_predictors(path)].to_numpy(), frame["y"].to_numpy(), weights


def polars_ds(path: str) -> object:
    from polars_ds import lin_reg

    fit = lin_reg(*_predictors(path), target="y", add_bias=True)
    if (found := _complete(path).select(fit).collect().item()) is None:
        return {"remark": " (gives null)"}
    return [found[-1], *found[:-1]]


def polars_ols(path: str) -> list[float]:
    from polars_ols import compute_least_squares

    options = {"mode": "coefficients", "add_intercept": True, "sample_weights": _weight(path)}
    fit = compute_least_squares("y", *_predictors(path), **options)
    *slopes, intercept = _complete(path).select(fit).collect().item().values()
    return [intercept, *slopes]


def duckdb_sums(path: str) -> object:
    """Raw sums and cross-products in one query, and the normal equations."""
    import duckdb
    import numpy as np

    columns, in_table = ["", *_predictors(path), "y"], path.endswith(".duckdb")
    pairs = itertools.combinations_with_replacement(columns, 2)
    sums = ", ".join(f"sum({' * '.join(filter(None, [_weight(path), *pair])) or 1})" for pair in pairs)
    complete = "WHERE COLUMNS(*) IS NOT NULL" if _weight(path) else ""
    connection = duckdb.connect(path, read_only=True) if in_table else duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    rows = "data" if in_table else "'" + path.replace("'", "''") + "'"
    products = np.zeros((len(columns),) * 2)
    products[np.triu_indices(len(columns))] = connection.execute(
        f"SELECT {sums} FROM {rows} {complete}"
    ).fetchone()
    products += np.triu(products, 1).T
    return np.linalg.solve(products[:-1, :-1], products[:-1, -1])


def scikit_learn(path: str) -> list[float]:
    from sklearn.linear_model import LinearRegression

    fit = LinearRegression().fit(*_arrays(path))
    return [fit.intercept_, *fit.coef_]


def _statsmodels_fit(path: str) -> object:
    import statsmodels.api as sm

    x, y, weights = _arrays(path)
    x = sm.add_constant(x)
    return (sm.OLS(y, x) if weights is None else sm.WLS(y, x, weights)).fit()


def statsmodels(path: str) -> object:
    return _statsmodels_fit(path).params


def statsmodels_influence(path: str) -> None:
    _statsmodels_fit(path).get_influence().summary_frame()


def pyfixest(path: str) -> None:
    """With the factor absorbed, which is its fastest way, and gives no coefficients for the levels."""
    import pandas as pd
    from pyfixest import feols

    feols(f"y ~ {' + '.join(_predictors(path))} | brand", pd.read_parquet(path), vcov="iid", lean=True)


def lasso_lars_cv(path: str) -> None:
    from sklearn.linear_model import LassoLarsCV

    LassoLarsCV(cv=10).fit(*_arrays(path)[:2])
