"""bigreg's jobs for the models beyond least squares."""

import bigreg as br
from benchmarks.suites import PREDICTORS

ALL, FIVE = " + ".join(PREDICTORS), " + ".join(PREDICTORS[:5])


def _found(fit: br.Result, rows: slice = slice(None)) -> dict:
    return {
        "estimates": fit.coefficients["estimate"][rows].to_list(),
        "remark": f" ({fit.stats.passes} passes)",
    }


def least_squares(path: str) -> None:
    br.fit(path, f"bought ~ {ALL}").summary()


def logistic(path: str) -> dict:
    return _found(br.glm(path, f"bought ~ {ALL}", family="binomial"))


def margins(path: str) -> None:
    br.glm(path, f"bought ~ {ALL}", family="binomial").margins()


def five_slopes(path: str) -> None:
    br.fit(path, f"y ~ {FIVE}").summary()


def absorbed(path: str) -> dict:
    return _found(br.panel(path, f"y ~ {FIVE} | worker + firm + year"))


def mixed(path: str) -> dict:
    return _found(br.mixed(path, f"y ~ {FIVE} + (x1 | firm)"))


def median(path: str) -> dict:
    return _found(br.quantile(path, f"y ~ {ALL}"))


def mm(path: str) -> dict:
    return _found(br.robust(path, f"y ~ {ALL}"))


def cox(path: str) -> dict:
    return _found(br.cox(path, f"Surv(days, died) ~ {ALL}"))


def cox_distinct(path: str) -> None:
    """No two rows have the same time."""
    br.cox(path, f"Surv(days + atan(y) / 4, died) ~ {ALL}").summary()


def weibull(path: str) -> dict:
    return _found(br.censored(path, f"Surv(days, died) ~ {ALL}"), slice(21))


def smooths(path: str) -> dict:
    return _found(br.gam(path, f"y ~ {' + '.join(PREDICTORS[3:])} + s(x1) + s(x2) + s(x3)"), slice(1, 18))
