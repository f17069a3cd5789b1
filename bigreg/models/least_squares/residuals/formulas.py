"""The residual variables of least squares, each written once.

With x a row of the design and M = XᵀWX, the formulas build on these forms:

    deviation   the slopes times the predictors less their means
    spread      xᵀM⁻¹x, less the intercept's share 1/W
    pull        for `dfbeta`, a coefficient's element of M⁻¹x
    unit_pull   for `sdbeta`, the same over the root of that coefficient's element of M⁻¹
    sandwich    the robust variance of the prediction, if the errors are robust
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from bigreg.models.least_squares.solution import Solution
from bigreg.numerics.distributions import t_quantile
from bigreg.scoring.predictor import Checksum, Linear, Output, Predictor, Quadratic

_FORMULAS: dict[str, tuple[str, ...]] = {
    "explained": ("level + deviation",),
    "pred": ("explained",),
    "observed": ("y",),
    "resid": ("y - level - deviation",),
    "zpred": ("(level - y_mean + deviation) / pred_std",),
    "zresid": ("resid / unweighted_s",),
    "q": ("spread + intercept / W",),
    "score": ("g * resid",),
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
    "adjpred": ("observed - dresid", "pred"),
    "cook": (
        "g * dresid^2 * hat / (k * s^2)",
        "scaled^2 * (lever + intercept * g / W) / (k * (sse + scaled^2 / (1 + hat)) / (C + 1 - k))",
    ),
    "dfbeta": ("pull * (g * dresid)", "null"),
    "influence": ("g * dresid / deleted_s", "null"),
    "sdbeta": ("unit_pull * influence",),
    "dffit": ("hat * dresid", "null"),
    "sdfit": ("dffit / (deleted_s * sqrt(q))", "null"),
    "covratio": ("(deleted_s / s)^(2 * k) / room", "null"),
}
# With an offset, y is the response less it.
_OFFSET = {"pred": ("explained + offset",), "observed": ("y + offset",)}
_ROBUST = {"sepred": ("sqrt(positive(sandwich - floor * q) + floor * q)",)}
# Restrictions may tie the intercept to the slopes, so that its share is no longer a coordinate of its own.
_RESTRICTED = {"spread": ("q - intercept / W",)}

PER_COEFFICIENT = ("dfbeta", "sdbeta")
LIMITS = {"mcin": ("lmcin", "umcin"), "icin": ("licin", "uicin")}
DEFAULT = (
    *("pred", "resid", "zpred", "zresid", "sresid", "dresid", "sdresid", "adjpred", "sepred", "lever"),
    *("mahal", "cook", "dffit", "sdfit", "covratio", *PER_COEFFICIENT, *LIMITS),
)
PREDICTIONS = ("pred", "sepred", "mcin", "icin")
_ON_REQUEST = ("hat", "seresid", "lmcin", "umcin", "licin", "uicin")


class LeastSquaresPredictor(Predictor):
    """SPSS's 19 residual variables, and a few that are given on request."""

    default, predictions = DEFAULT, PREDICTIONS
    for_one_case: tuple[str, ...] = LIMITS["icin"]
    per_coefficient = (*PER_COEFFICIENT, "pull", "unit_pull")

    def __init__(self, solution: Solution, confidence: float) -> None:
        self._solution, self.coding = solution, solution.coding
        self.formulas = _FORMULAS | (_ROBUST if solution.robust and solution.sse else {})
        if solution.is_survey:
            # A sampling weight says nothing of one case's variance.
            self.formulas |= dict.fromkeys(self.for_one_case, ("null",))
            self.for_one_case = ()
        if "offset" in self.coding.design.roles:
            self.formulas = self.formulas | _OFFSET
        if solution.restrictions:
            self.formulas = {
                name: texts for name, texts in self.formulas.items() if name != "q"
            } | _RESTRICTED
        self.constants = _constants(solution, confidence)
        if not solution.problem.moments.totals.pairs:
            norm = math.sqrt(solution.sse)
            self.checksum = Checksum(
                "resid", "the residual sum of squares", norm, 1e-8 * norm + 100 * solution.rounding
            )

    def form(self, name: str) -> Linear | Quadratic:
        solution, first = self._solution, int(self._solution.intercept)
        match name:
            case "deviation":
                return Linear(np.append(np.zeros(first), solution.slopes))
            case "pull" | "unit_pull":
                root = solution.estimates.uncentred(solution.root)
                if name == "unit_pull":
                    root = root / np.where(unit := np.linalg.norm(root, axis=1), unit, np.nan)[:, None]
                return Linear(solution.root @ root.T)
        return Quadratic(
            {"spread": solution.root[:, first:], "q": solution.root, "sandwich": solution.estimates.root}[
                name
            ]
        )

    @property
    def offered(self) -> Mapping[str, Mapping[str, Output]]:
        estimates = self._solution.estimates
        position = {slot: j for j, slot in enumerate(estimates.slots)}
        each = {
            variable: {
                f"{variable}_{name}": Output(variable, position.get(i, -1))
                for i, name in enumerate(estimates.names)
            }
            for variable in PER_COEFFICIENT
        }
        known = {
            variable: {name: Output(name) for name in LIMITS.get(variable, [variable])}
            for variable in DEFAULT
        }
        known |= each | {name: {name: Output(name)} for name in _ON_REQUEST}
        return known | {name: {name: output} for columns in each.values() for name, output in columns.items()}


def _constants(solution: Solution, confidence: float) -> dict[str, float]:
    problem, estimates = solution.problem, solution.estimates
    at, s = problem.stats, math.sqrt(solution.variance)
    level = float(solution.theta[0]) if solution.intercept else 0.0
    weighted = problem.moments.rules.reg_weight is not None
    condition = problem.sizes[solution.kept] @ np.abs(solution.root[solution.intercept :])
    return {
        "level": level,
        "y_mean": float(at.mean[problem.y]),
        "pred_std": math.nan if weighted else _pred_std(solution, level),
        "unweighted_s": math.nan if weighted else s,
        "s": s,
        "t": t_quantile(confidence, estimates.df),
        "sse": solution.sse,
        "C": at.cases,
        "W": at.weight,
        "k": solution.rank,
        "intercept": int(solution.intercept),
        "rounding": max(1e-10, 1e-15 * float(np.max(condition, initial=0))),
        "floor": solution.least_error**2,
        "null": math.nan,
    }


def _pred_std(solution: Solution, level: float) -> float:
    """√(Σc(ŷ − ȳ)²/(C − 1))."""
    at = solution.problem.stats
    y_mean = at.mean[solution.problem.y]
    squares = float(np.sum((solution.factor @ solution.slopes) ** 2))
    if not solution.intercept:
        squares += at.weight * y_mean * (y_mean - 2 * solution.slopes @ at.mean[solution.kept])
    elif solution.restrictions:
        squares += at.weight * (level - y_mean) ** 2
    return math.sqrt(squares / (at.cases - 1)) if at.cases > 1 and squares > 0 else math.nan
