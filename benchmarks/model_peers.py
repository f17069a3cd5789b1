"""Other tools for the models beyond least squares, with their default tolerances.

R gets the columns as raw doubles, and its time is that of the fit alone.
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import polars as pl

from benchmarks.baselines import lazy
from benchmarks.suites import PREDICTORS

ALL, FIVE = " + ".join(PREDICTORS), " + ".join(PREDICTORS[:5])
ABSORBED = f"y ~ {FIVE} | worker + firm + year"


def _arrays(path: str, response: str, constant: bool = False) -> tuple:
    frame = lazy(path).select(*[pl.lit(1.0)] * constant, *PREDICTORS, response).collect()
    return frame.drop(response).to_numpy(), frame[response].to_numpy()


def _pandas(path: str, columns: list[str] | None = None) -> object:
    import pandas as pd

    return pd.read_parquet(path, columns=columns)


def glum(path: str) -> list[float]:
    from glum import GeneralizedLinearRegressor

    fit = GeneralizedLinearRegressor(family="binomial", alpha=0).fit(*_arrays(path, "bought"))
    return [fit.intercept_, *fit.coef_]


def scikit_learn(path: str) -> list[float]:
    from sklearn.linear_model import LogisticRegression

    fit = LogisticRegression(C=float("inf")).fit(*_arrays(path, "bought"))
    return [*fit.intercept_, *fit.coef_[0]]


def polars_ds(path: str) -> list[float]:
    from polars_ds import logistic_reg

    *slopes, intercept = lazy(path).select(logistic_reg(*PREDICTORS, target="bought")).collect().item()
    return [intercept, *slopes]


def statsmodels_logit(path: str) -> object:
    import statsmodels.api as sm

    return sm.Logit(*_arrays(path, "bought", constant=True)[::-1]).fit(disp=0).params


def statsmodels_median(path: str) -> object:
    import statsmodels.api as sm

    return sm.QuantReg(*_arrays(path, "y", constant=True)[::-1]).fit().params


def statsmodels_rlm(path: str) -> None:
    """An M estimate, which is less work than MM."""
    import statsmodels.api as sm

    sm.RLM(*_arrays(path, "y", constant=True)[::-1], sm.robust.norms.TukeyBiweight()).fit()


def statsmodels_mixed(path: str) -> object:
    import statsmodels.formula.api as smf

    return smf.mixedlm(f"y ~ {FIVE}", _pandas(path), "~x1", groups="firm").fit().fe_params


def pyfixest(path: str) -> object:
    from pyfixest import LsmrDemeaner, feols

    return feols(ABSORBED, _pandas(path), vcov="iid", lean=True, demeaner=LsmrDemeaner()).coef()


def hdfe_stream(path: str) -> list[float]:
    from hdfe_stream import feols_stream

    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        found = feols_stream(ABSORBED, path, workdir=folder).coef()
        return [found[name] for name in PREDICTORS[:5]]


def lifelines_cox(path: str) -> object:
    from lifelines import CoxPHFitter

    return CoxPHFitter().fit(_pandas(path, [*PREDICTORS, "days", "died"]), "days", "died").params_


def lifelines_weibull(path: str) -> list[float]:
    from lifelines import WeibullAFTFitter

    fit = WeibullAFTFitter().fit(_pandas(path, [*PREDICTORS, "days", "died"]), "days", "died")
    return [fit.params_["lambda_"][name] for name in ("Intercept", *PREDICTORS)]


def _in_r(path: str, package: str, estimates: str) -> dict:
    if not shutil.which("Rscript"):
        raise SystemExit(
            f"This needs R and its package {package}, as from Debian's r-cran-{package.lower()}."
        )
    frame = pl.read_parquet(path).cast(pl.Float64)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_numpy().T.tofile(Path(folder, "values"))
        script = f"""
            suppressMessages(library({package}))
            d <- readBin("values", "double", {frame.height * frame.width})
            d <- as.data.frame(matrix(d, {frame.height}))
            names(d) <- c({json.dumps(frame.columns)[1:-1]})
            seconds <- system.time(found <- {estimates})[["elapsed"]]
            cat(sprintf("%.17g", c(seconds, found)))"""
        del frame
        printed = subprocess.run(["Rscript", "-e", script], cwd=folder, stdout=subprocess.PIPE, check=True)
    seconds, *found = map(float, printed.stdout.splitlines()[-1].split())
    return {"seconds": seconds, "estimates": found}


def lme4(path: str) -> dict:
    return _in_r(path, "lme4", f"fixef(lmer(y ~ {FIVE} + (x1 | firm), d))")


def quantreg(path: str) -> dict:
    return _in_r(path, "quantreg", f"coef(rq(y ~ {ALL}, data = d, method = 'pfn'))")


def robustbase(path: str) -> dict:
    return _in_r(path, "robustbase", f"coef(lmrob(y ~ {ALL}, d))")


def survival_cox(path: str) -> dict:
    return _in_r(path, "survival", f"coef(coxph(Surv(days, died) ~ {ALL}, d))")


def survival_weibull(path: str) -> dict:
    return _in_r(path, "survival", f"coef(survreg(Surv(days, died) ~ {ALL}, d))")


def bam(path: str) -> dict:
    smooths = " + ".join(f"s({name}, bs = 'ps', k = 20)" for name in PREDICTORS[:3])
    return _in_r(path, "mgcv", f"coef(bam(y ~ {' + '.join(PREDICTORS[3:])} + {smooths}, data = d))[2:18]")
