"""What several fits have in common: their figures on one scale, and the tests of those that are nested."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bigreg.formula.design import Design
from bigreg.formula.nesting import spans
from bigreg.inference.sandwich import SandwichCovariance
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.solution import Solution
from bigreg.models.result import Result, model_of
from bigreg.numerics.distributions import chi_squared_tail, f_tail

TESTED = ("fit", "glm", "panel", "mixed", "cox", "censored")
"""The verbs whose fits maximise a plain likelihood over the span of their terms."""


@dataclass(frozen=True, eq=False)
class Entry:
    """One of the compared fits. A figure that its model lacks is NaN."""

    number: int
    result: Result[Any]

    @property
    def model(self) -> Any:
        return model_of(self.result)

    @property
    def is_least_squares(self) -> bool:
        return isinstance(self.model, LeastSquaresFit)

    @property
    def solution(self) -> Solution:
        """The least-squares fit of its terms, which every model in `TESTED` has."""
        return self.model.solution

    @property
    def title(self) -> str:
        """The kind of model, and its response."""
        response = self.model.moments.design.responses[0].name
        kind = "Linear regression" if self.is_least_squares else "Model"
        return getattr(self.model, "title", f"{kind} of {response}")

    @property
    def robust(self) -> SandwichCovariance | None:
        return getattr(self.solution if self.is_least_squares else self.model, "robust", None)

    def stat(self, name: str) -> float:
        """A field of its `stats`."""
        value = getattr(getattr(self.result, "stats", None), name, None)
        return math.nan if value is None else value

    @property
    def parameters(self) -> float:
        """How many the likelihood has, σ included."""
        if self.is_least_squares:
            return self.solution.rank + 1
        # A negative binomial that came out as the Poisson has a θ all the same: an infinite one.
        at_limit = getattr(self.model, "family", None) == "negative_binomial" and not self.model.parameter
        return round(self.stat("aic") / 2 + self.stat("log_likelihood"), 4) + at_limit

    @cached_property
    def figures(self) -> dict[str, float]:
        """Its row of the comparison's `stats`."""
        moments = self.model.moments
        n = self.stat("n") if self.is_least_squares else moments.sums.stats.cases
        own = {
            name: self.stat(name)
            for name in ("r_squared", "pseudo_r_squared", "log_likelihood", "aic", "sbc")
        }
        if self.is_least_squares:
            misfit = -2 * own["log_likelihood"]
            own |= {"aic": misfit + 2 * self.parameters, "sbc": misfit + math.log(n) * self.parameters}
        used = moments.counts.used
        return {
            "rows_used": np.nan_to_num(self.stat("rows_used"), nan=used),
            "n": np.nan_to_num(self.stat("n"), nan=n),
            **own,
        }

    @property
    def family(self) -> tuple[Any, ...]:
        """What two fits must share beside their response: their class, and the options that name a choice."""
        if self.is_least_squares:
            return ()
        options = {field.name: getattr(self.model, field.name) for field in fields(self.model)}
        named = {name: value for name, value in options.items() if isinstance(value, str | bool)}
        # Tweedie's power is chosen, where the negative binomial's θ is estimated.
        power = options.get("parameter") if math.isnan(self.stat("theta")) else None
        order = self.model.labels if options.get("family") == "ordinal" else None
        return type(self.model), self.title, power, order, named | {"formula": None, "method": None}

    @property
    def variances(self) -> set[tuple[Any, ...]]:
        """Of a mixed model, the group and the term of each variance, or the two terms of a correlation."""
        if not hasattr(self.result, "variances"):
            return set()
        result: Any = self.result
        pairs = result.correlations.select("group", "term", "other").rows()
        return {*result.variances.select("group", "term").rows(), *((g, frozenset(two)) for g, *two in pairs)}

    @property
    def misfit(self) -> float:
        """The sum of squares or the deviance, if its dispersion is estimated, which calls for an F test."""
        if self.variances or math.isinf(self.model.estimates.df):
            return math.nan
        known = self.stat("sse"), self.stat("deviance"), getattr(self.model, "sse", math.nan)
        return next((value for value in known if value >= 0), math.nan)

    def holds(self, other: Entry) -> bool:
        """Whether the other, of the same family, is a special case of this one."""
        mine, theirs = self.solution, other.solution
        if mine.restrictions and (
            mine.names != theirs.names or {*mine.restrictions} - {*theirs.restrictions}
        ):
            return False
        first, second = (entry.model.moments.design for entry in (self, other))
        if self.variances:
            rest = self.variances >= other.variances and _keys(first, "offset") == _keys(second, "offset")
        else:
            rest = _keys(first) == _keys(second) and first.settings == second.settings
        return rest and spans(mine.terms, mine.intercept, theirs.terms, theirs.intercept)


def _keys(design: Design, only: str | None = None) -> set[tuple[str, str]]:
    """The variables without a coefficient, such as an offset, strata and absorbed factors."""
    named = {**design.roles, **design.keys}
    return {(role, variable.key) for role, variable in named.items() if only in (None, role)}


class NestedTest(NamedTuple):
    """The test of the fit `against` within the fit `model`."""

    model: int
    against: int
    test: str
    statistic: float
    df1: float
    df2: float
    p_value: float


def incomparable(entries: Sequence[Entry]) -> str | None:
    """Why the fits' likelihoods cannot be compared, if they cannot."""
    first = entries[0].model.moments
    designs = [entry.model.moments.design for entry in entries]
    if len({(*(y.key for y in design.responses), *_keys(design, "trials")) for design in designs}) > 1:
        return "the fits have different responses"
    if len({_censoring(entry.model) for entry in entries}) > 1:
        return "the fits differ in their censoring, or in the risk sets or ties of a partial likelihood"
    for entry in entries[1:]:
        moments = entry.model.moments
        if (moments.rules.case_weight, moments.rules.reg_weight) != (
            first.rules.case_weight,
            first.rules.reg_weight,
        ):
            return "the fits have different weights"
        shared = list(set(first.column_keys) & set(moments.column_keys))
        (weight, mean, spread), others = first.marginals(shared), moments.marginals(shared)
        slack = 1e-7 * spread + 1e-13 * np.abs(mean)
        if not (
            entry.figures["rows_used"] == entries[0].figures["rows_used"]
            and np.allclose(weight, others[0], rtol=1e-9, atol=0)
            and (np.abs(np.array([mean, spread]) - others[1:]) <= slack).all()
        ):
            return "the fits used different rows"
    if any(getattr(entry.model, "reml", False) for entry in entries):
        if not all(getattr(entry.model, "reml", False) for entry in entries):
            return "only some of the fits are by REML. Fit them with reml=False"
        if len({frozenset(entry.solution.names) for entry in entries}) > 1:
            return "the REML fits have different fixed terms. Fit them with reml=False"
    return None


def _censoring(model: Any) -> tuple[Any, ...]:
    """What a survival model's likelihood depends on, beside its response."""
    design, ties = model.moments.design, getattr(model, "ties", None)
    roles = {key for role in ("event", "start", "upper") for key in _keys(design, role)}
    strata = (key.key for key in design.keys.values() if ties)
    return ties, design.settings.get("censoring"), frozenset([*roles, *strata])


def nested_tests(entries: Sequence[Entry]) -> tuple[list[NestedTest], list[str]]:
    """The test of each fit against the one before it, and notes on those that cannot be made."""
    if cause := incomparable(entries):
        return [], [f"There are no tests, and AIC and SBC cannot be compared, as {cause}."]
    if cause := _untestable(entries):
        return [], [f"There are no tests, as {cause}."]
    tests, notes = [], []
    for pair in pairwise(entries):
        names = f"({pair[0].number}) and ({pair[1].number})"
        first_holds, second_holds = pair[0].holds(pair[1]), pair[1].holds(pair[0])
        smaller, larger = pair if second_holds and not (first_holds and _gain(*pair) < 0) else pair[::-1]
        if not first_holds and not second_holds:
            notes.append(f"{names} are not tested, as their terms do not show one to be nested in the other.")
        elif not _gain(smaller, larger) > 0:
            notes.append(f"{names} are not tested, as they have as many parameters.")
        else:
            tests.append(_test(smaller, larger, entries))
            if any(isinstance(term, str) for _, term in larger.variances - smaller.variances):
                notes.append(f"The p value for {names} is too large, as a variance cannot be below 0.")
    return tests, notes


def _untestable(entries: Sequence[Entry]) -> str | None:
    for entry in entries:
        if not entry.is_least_squares and getattr(entry.model, "verb", None) not in TESTED:
            return f"({entry.number}) is a kind of model that has no test of nested fits"
        if entry.robust:
            kind = "survey" if entry.robust.is_survey else "robust"
            return f"({entry.number}) has {kind} errors. Use its test() or effects(), which are Wald's tests"
        if getattr(entry.model, "firth", False):
            return f"({entry.number}) has Firth's penalty, which differs from model to model"
        if entry.model.moments.rules.missing == "pairwise":
            return f"({entry.number}) uses pairwise deletion"
        if math.isnan(entry.misfit) and math.isnan(entry.stat("log_likelihood")):
            return f"({entry.number}) has no likelihood"
    if any(entry.family != entries[0].family for entry in entries):
        return "the fits are of different families, or differ in their link or in the order of their levels"
    return None


def _gain(smaller: Entry, larger: Entry) -> float:
    """How many more parameters the larger has."""
    if math.isnan(larger.misfit):
        return round(larger.parameters - smaller.parameters)
    return round(smaller.stat("df_residual") - larger.stat("df_residual"))


def _test(smaller: Entry, larger: Entry, entries: Sequence[Entry]) -> NestedTest:
    df, numbers = _gain(smaller, larger), (larger.number, smaller.number)
    if math.isnan(larger.misfit):
        statistic = max(2 * (larger.stat("log_likelihood") - smaller.stat("log_likelihood")), 0)
        return NestedTest(
            *numbers, "likelihood_ratio", statistic, df, math.nan, chi_squared_tail(statistic, df)
        )
    # As in R's anova(), the dispersion is that of the largest fit.
    largest = min((e for e in entries if e.holds(larger)), key=lambda entry: entry.stat("df_residual"))
    df2, dispersion = largest.stat("df_residual"), largest.stat("dispersion")
    if math.isnan(dispersion) and df2 > 0:
        dispersion = largest.misfit / df2
    f = max(smaller.misfit - larger.misfit, 0) / df / (dispersion or math.nan)
    return NestedTest(*numbers, "F", f, df, df2, f_tail(f, df, df2))
