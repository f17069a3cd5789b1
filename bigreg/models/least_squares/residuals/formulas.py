"""The residual variables, each written once, in arithmetic that NumPy evaluates and SQL compiles.

A back end supplies these for each row, with z the predictors less their means:

    y, g        the response and the regression weight
    deviation   the slopes times z
    spread      x'M⁻¹x, less the intercept's share 1/W
    pull        for `dfbeta` and `sdbeta`, a coefficient's element of M⁻¹x
    robust      the robust variance of the prediction, if the errors are robust

`positive(v)` is v if that is above 0, and otherwise null.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from bigreg.errors import ModelError, quoted, suggestion
from bigreg.formula.arithmetic import parse_arithmetic
from bigreg.formula.expressions import as_list
from bigreg.formula.nodes import Node
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.numerics.distributions import t_quantile

# One formula serves all rows. Of two, the first is for fitted rows and the second for held-out ones.
_FORMULAS: dict[str, tuple[str, ...]] = {
    "pred": ("level + deviation",),
    "resid": ("y - level - deviation",),
    "zpred": ("(level - y_mean + deviation) / pred_std",),
    "zresid": ("resid / unweighted_s",),
    "q": ("spread + intercept / W",),
    "hat": ("g * q",),
    "room": ("positive(1 - hat - rounding) + rounding",),
    "scaled": ("resid * sqrt(g)",),
    "deleted_s": ("sqrt(positive(sse - scaled^2 / room) / positive(C - k - 1))",),
    "sepred": ("s * sqrt(q)",),
    "lmcin": ("pred - t * sepred",),
    "umcin": ("pred + t * sepred",),
    "individual": ("t * sqrt(sepred^2 + s^2 / g)",),
    "licin": ("pred - individual",),
    "uicin": ("pred + individual",),
    "lever": ("g * spread", "hat / (1 + hat) - intercept * g / (W + g)"),
    "mahal": ("(C - intercept) * lever", "(C + 1 - intercept) * lever"),
    "seresid": ("s * sqrt(greatest(1 - hat, 0) / g)", "s * sqrt((1 + hat) / g)"),
    "sresid": ("scaled / (s * sqrt(room))", "scaled / (s * sqrt(1 + hat))"),
    "dresid": ("resid / room", "resid"),
    "sdresid": ("scaled / (deleted_s * sqrt(room))", "sresid"),
    "adjpred": ("y - dresid", "pred"),
    "cook": (
        "g * dresid^2 * hat / (k * s^2)",
        "scaled^2 * (lever + intercept * g / W) / (k * (sse + scaled^2 / (1 + hat)) / (C + 1 - k))",
    ),
    "dfbeta": ("pull * (g * dresid)", "null"),
    "sdbeta": ("dfbeta / (deleted_s * unit_error)", "null"),
    "dffit": ("hat * dresid", "null"),
    "sdfit": ("dffit / (deleted_s * sqrt(q))", "null"),
    "covratio": ("(deleted_s / s)^(2 * k) / room", "null"),
}
_ROBUST = {"sepred": ("sqrt(robust)",)}

PER_COEFFICIENT = ("dfbeta", "sdbeta")
LIMITS = {"mcin": ("lmcin", "umcin"), "icin": ("licin", "uicin")}
DEFAULT = (
    *("pred", "resid", "zpred", "zresid", "sresid", "dresid", "sdresid", "adjpred", "sepred", "lever"),
    *("mahal", "cook", "dffit", "sdfit", "covratio", *PER_COEFFICIENT, *LIMITS),
)
PREDICTIONS = ("pred", "sepred", "mcin", "icin")
_ON_REQUEST = ("hat", "seresid", "lmcin", "umcin", "licin", "uicin")


class Output(NamedTuple):
    variable: str
    coefficient: int | None = None
    """Its position among the estimates; -1 for an aliased one, whose column is null."""


@cache
def formulas(robust: bool) -> Mapping[str, tuple[Node, ...]]:
    texts = _FORMULAS | _ROBUST if robust else _FORMULAS
    functions = ("sqrt", "positive", "greatest")
    return {name: tuple(parse_arithmetic(text, functions) for text in pair) for name, pair in texts.items()}


def constants(model: LeastSquaresFit) -> dict[str, float]:
    solution, problem = model.solution, model.problem
    at, s = problem.stats, math.sqrt(solution.variance)
    level = float(solution.theta[0]) if solution.intercept else 0.0
    weighted = problem.moments.rules.reg_weight is not None
    condition = problem.sizes[solution.kept] @ np.abs(solution.root[solution.intercept :])
    return {
        "level": level,
        "y_mean": float(at.mean[problem.y]),
        "pred_std": math.nan if weighted else _pred_std(model, level),
        "unweighted_s": math.nan if weighted else s,
        "s": s,
        "t": t_quantile(model.confidence, solution.df_test),
        "sse": solution.sse,
        "C": at.cases,
        "W": at.weight,
        "k": solution.rank,
        "intercept": int(solution.intercept),
        "rounding": max(1e-10, 1e-15 * float(np.max(condition, initial=0))),
        "null": math.nan,
    }


def _pred_std(model: LeastSquaresFit, level: float) -> float:
    """√(Σc(ŷ − ȳ)²/(C − 1))."""
    solution, at = model.solution, model.problem.stats
    y_mean = at.mean[model.problem.y]
    squares = float(np.sum((solution.factor @ solution.slopes) ** 2))
    if not solution.intercept:
        squares += at.weight * y_mean * (y_mean - 2 * solution.slopes @ at.mean[solution.kept])
    elif solution.restrictions:
        squares += at.weight * (level - y_mean) ** 2
    return math.sqrt(squares / (at.cases - 1)) if at.cases > 1 and squares > 0 else math.nan


def unit_errors(model: LeastSquaresFit) -> np.typing.NDArray[np.float64]:
    """√(M⁻¹)ⱼⱼ, which the formulas call `unit_error`."""
    return np.linalg.norm(model.solution.uncentred(model.solution.root), axis=1)


def outputs(
    model: LeastSquaresFit, variables: str | Iterable[str] | None, prefix: str = ""
) -> dict[str, Output]:
    """The columns that these variables give, by name."""
    return outputs_of_each([model], variables, prefix)[0]


def outputs_of_each(
    models: Sequence[LeastSquaresFit], variables: str | Iterable[str] | None, prefix: str
) -> list[dict[str, Output]]:
    """A variable such as `dfbeta_cpu` need only be in one of the models."""
    offers = [_offered(model) for model in models]
    if not isinstance(prefix, str):
        raise ModelError(f"prefix= takes text, not {type(prefix).__name__}.")
    chosen = as_list(DEFAULT if variables is None else variables)
    for variable in chosen:
        if not isinstance(variable, str) or not any(variable in offer for offer in offers):
            raise ModelError(f"there is no variable {quoted(variable)}. {suggestion(variable, offers[0])}")
    return [
        {f"{prefix}{name}": output for variable in chosen for name, output in offer.get(variable, {}).items()}
        for offer in offers
    ]


def _offered(model: LeastSquaresFit) -> dict[str, dict[str, Output]]:
    solution = model.solution
    position = {slot: j for j, slot in enumerate(solution.slots)}
    names = solution.names_of(solution.columns)
    each = {
        variable: {
            f"{variable}_{name}": Output(variable, position.get(i, -1)) for i, name in enumerate(names)
        }
        for variable in PER_COEFFICIENT
    }
    known = {
        variable: {name: Output(name) for name in LIMITS.get(variable, [variable])} for variable in DEFAULT
    }
    known |= each | {name: {name: Output(name)} for name in _ON_REQUEST}
    return known | {name: {name: output} for columns in each.values() for name, output in columns.items()}
