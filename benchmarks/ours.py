"""bigreg's jobs."""

import tempfile
import time
from pathlib import Path

import bigreg as br

ALL_BUT_BETAS = [
    *("pred", "resid", "zpred", "zresid", "sresid", "dresid", "sdresid", "adjpred", "sepred", "lever"),
    *("mahal", "cook", "dffit", "sdfit", "covratio", "mcin", "icin"),
]


def _fitted(path: str, **options: object) -> br.Fit:
    source = br.table(path, "data") if path.endswith(".duckdb") else path
    return br.fit(source, "y ~ .", reg_weight="weight" if Path(path).stem == "gaps" else None, **options)


def fit(path: str) -> object:
    return _fitted(path).coefficients["estimate"]


def pushed_down(path: str) -> object:
    return _fitted(path, pushdown=True).coefficients["estimate"]


def stepwise(path: str) -> None:
    _fitted(path, method="stepwise").summary()


def splines(path: str) -> None:
    br.fit(path, "y ~ . - x1 - x2 - x3 + ns(x1, 4) + ns(x2, 4) + ns(x3, 4)").summary()


def write(path: str) -> None:
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        _fitted(path).write(f"{folder}/residuals.parquet", variables=ALL_BUT_BETAS)


def diagnose(path: str) -> None:
    _fitted(path).diagnose()


def influence(path: str) -> None:
    _fitted(path).augment().collect()


def report(path: str) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        _fitted(path).report(page := Path(folder, "report.html"))
        return {"remark": f" (a page of {page.stat().st_size / 1e6:.1f} MB)"}


def lasso(path: str) -> dict:
    return {"chosen": br.lasso(path, "y ~ .", folds=10).chosen}


def subsets(path: str) -> dict:
    moments = br.accumulate(path, "y ~ .")
    started = time.perf_counter()
    br.subsets(moments, criterion="r_squared", best=1)
    return {"seconds": time.perf_counter() - started}


def ungrouped(path: str) -> object:
    return br.fit(path, "y ~ . - store").coefficients["estimate"]


def by_group(path: str) -> dict:
    fits = br.fit_by(path, "y ~ .", by="store")
    return {"rows": fits.coefficients.height, "groups": fits.stats.height}


def numeric(path: str) -> None:
    str(br.fit(path, "y ~ . - store - brand"))


def clustered(path: str) -> None:
    str(br.fit(path, "y ~ . - store").robust_errors(cluster="store"))


def from_parts(path: str) -> object:
    return fit(str(Path(path).with_suffix("")))


def robust_errors(path: str) -> object:
    return _fitted(path).robust_errors().coefficients["estimate"]


def stepwise_by_sbc(path: str) -> None:
    _fitted(path, method=br.Stepwise(criterion="sbc")).summary()
