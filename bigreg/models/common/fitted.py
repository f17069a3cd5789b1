"""The state of a fitted model, which stands behind its public result and is what a saved file holds."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bigreg.design.block import Basis
from bigreg.errors import listed
from bigreg.formula.design import Term
from bigreg.inference.estimates import Estimates
from bigreg.inference.sandwich import SandwichCovariance
from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.effects import hypotheses
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution, solve
from bigreg.moments.accumulation import Accumulation
from bigreg.numerics.arrays import Floats, figure
from bigreg.report.document import Format, Section, count
from bigreg.scoring.predictor import Predictor
from bigreg.scoring.rescan import Rescan
from bigreg.scoring.response import Nudged
from bigreg.scoring.robust import Corrections

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation

Figures = list[tuple[str, Any, Format]]


@dataclass(frozen=True)
class ModelStats:
    """The counts of a fit. `n` is the sum of the case weights, and `passes` how often the rows were read."""

    rows_read: int
    rows_used: int
    n: float
    df_model: float
    df_residual: float
    iterations: int
    passes: int


@dataclass(frozen=True)
class LikelihoodStats(ModelStats):
    """The counts of a fit, and its log-likelihood with the criteria that follow from that."""

    log_likelihood: float | None
    aic: float | None
    sbc: float | None


def criteria(log_likelihood: float, parameters: float, n: float) -> dict[str, Any]:
    """The three fields that `LikelihoodStats` adds. NaN gives None."""
    return {
        "log_likelihood": figure(log_likelihood),
        "aic": figure(2 * parameters - 2 * log_likelihood),
        "sbc": figure(math.log(n) * parameters - 2 * log_likelihood),
    }


def likelihood_figures(stats: LikelihoodStats) -> Figures:
    """Those three, as a line of the summary."""
    named = {"Log-likelihood": stats.log_likelihood, "AIC": stats.aic, "SBC": stats.sbc}
    return [(name, value, "{:,.2f}".format) for name, value in named.items()]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(ABC):
    """A fitted model. Every field but `solution` is saved under its name, so none may be renamed.

    A field may hold numbers, text, arrays, Polars tables, and tuples, dicts and records of those.
    """

    verb: ClassVar[str]
    """Its name in `bigreg.models.registry`."""

    solution: Solution
    """The least-squares fit of the same terms. It holds the moments, the columns and the coding."""

    formula: str
    theta: Floats
    """The estimates, with an intercept at the predictors' means."""

    root: Floats
    """Its product with its transpose is the inverse information, which `scale`² turns into the covariance."""

    scale: float = 1.0
    unbounded: Floats | None = None
    """Columns that span the directions in which `theta` ran off to infinity."""

    confidence: float = 0.95
    robust: SandwichCovariance | None = None
    iterations: int = 0
    passes: int = 1
    cautions: tuple[str, ...] = ()
    """The model's own warnings."""

    remarks: tuple[str, ...] = ()
    """The model's own notes."""

    @property
    @abstractmethod
    def title(self) -> str:
        """The kind of model and its response, as in "Logistic regression of bought"."""

    @property
    @abstractmethod
    def predictor(self) -> Predictor:
        """The formulas by which it scores a row. Make it a cached property."""

    @property
    @abstractmethod
    def stats(self) -> ModelStats:
        """Its public figures. `counts` has the fields that every model shares."""

    @abstractmethod
    def presentation(self) -> type[Presentation[Any]]:
        """The class that gives its findings and plots. Import it here, as it needs matplotlib."""

    @classmethod
    def solution_of(cls, problem: Problem, terms: Sequence[Term]) -> Solution:
        """Makes `solution` again when a file is opened."""
        return solve(problem, terms)

    @property
    def moments(self) -> Accumulation:
        return self.solution.problem.moments

    @property
    def response(self) -> str:
        """The name of the response."""
        return self.moments.design.responses[0].name

    @property
    def cases(self) -> float:
        return self.solution.problem.cases

    @property
    def df_model(self) -> float:
        return self.solution.df_model

    @property
    def parameters(self) -> float:
        """How many degrees of freedom the coefficients take."""
        return len(self.theta)

    @property
    def df_residual(self) -> float:
        return self.cases - self.parameters

    @property
    def df(self) -> float:
        """The df of its t statistics, before any robust errors. They are infinite for z."""
        return math.inf

    @property
    def counts(self) -> dict[str, Any]:
        """The fields of `ModelStats`."""
        rows = self.moments.counts
        figures = self.cases, self.df_model, self.df_residual, self.iterations, self.passes
        return vars(ModelStats(rows.read, rows.used, *figures))

    @property
    def covariance_root(self) -> Floats:
        """Its product with its transpose is the covariance of `theta`, robust or not."""
        return self.robust.root if self.robust else self.scale * self.root

    @cached_property
    def estimates(self) -> Estimates:
        """The coefficients with their covariance."""
        shown = self.named(self.theta, self.covariance_root, self.unbounded)
        return replace(shown, df=self.robust.df if self.robust else self.df)

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        """The parameters as users see them. Override it if they are not one for each column of X."""
        return replace(self.solution.estimates, theta=theta, root=root, unbounded=unbounded)

    @property
    def shown(self) -> list[bool]:
        """Which coefficients are printed."""
        return [True] * len(self.estimates.names)

    def hypotheses(self, type: int) -> dict[Term, Floats]:
        """For each term that `effects` tests, the rows L of Lθ = 0, for the θ of `estimates`."""
        rows = map(self.lifted, hypotheses(self.solution, type))
        return dict(zip(self.solution.terms, rows, strict=True))

    def lifted(self, rows: Floats) -> Floats:
        """Turn a hypothesis about X's columns into one about the θ of `estimates`."""
        return np.pad(rows, ((0, 0), (0, len(self.estimates.theta) - rows.shape[1])))

    def nudged(self) -> list[Nudged]:
        """For each parameter after X's, such as a scale, the predictors a little to either side of it."""
        found, step, size = [], 1e-4, len(self.theta)
        for j in range(self.solution.coding.size, size):
            sides = (replace(self, theta=self.theta + np.eye(1, size, j)[0] * by) for by in (-step, step))
            found.append(Nudged(j - size, 2 * step, *(side.predictor for side in sides)))
        return found

    @property
    def is_survey(self) -> bool:
        return self.robust is not None and self.robust.is_survey

    @property
    def basis(self) -> Basis:
        """The coordinates in which robust errors sum the scores."""
        basis = Basis(self.root, np.zeros(len(self.root)))
        basis.is_rotated = self.solution.basis.is_rotated
        return basis

    def for_scores(self, rescan: Rescan[Any]) -> Rescan[Any]:
        """The rows from which robust errors are summed. Override it if the scores need a pass first."""
        return rescan

    @property
    def corrections(self) -> Corrections:
        """Where its robust errors depart from those of least squares."""
        return Corrections(z=math.isinf(self.df))

    @property
    def warnings(self) -> list[str]:
        """What the user should be warned of when the model is fitted."""
        problem = self.solution.problem
        few = ["No residual degrees of freedom are left, so there are no standard errors."]
        return [
            *remarks.problem_warnings(problem),
            *remarks.aliasing_warnings(problem, self.solution.aliased),
            *(few if self.df <= 0 else []),
            *self._unbounded_warnings(),
            *self.cautions,
            *(self.robust.warnings if self.robust else []),
        ]

    @property
    def notes(self) -> list[str]:
        """The warnings, and all else that a reader of the tables should know."""
        general = remarks.problem_notes(self.solution.problem, self.solution.terms)
        robust = [f"Standard errors are {self.robust.kind}."] if self.robust else []
        return [*general, *self.warnings, *self.remarks, *robust]

    @property
    def figures(self) -> list[Figures]:
        """The lines of figures that head the summary. Extend it."""
        rows = self.moments.counts
        weighted = self.cases if self.moments.rules.case_weight else None
        return [
            [("Rows read", rows.read, count), ("Rows used", rows.used, count), ("Cases", weighted, count)]
        ]

    @property
    def tables(self) -> list[Section | None]:
        """The sections that follow the coefficients in the summary and the report."""
        return []

    def _unbounded_warnings(self) -> Iterator[str]:
        if self.unbounded is not None:
            estimates = self.estimates
            lost = listed(
                estimates.names[estimates.slots[j]] for j in np.flatnonzero(np.isnan(estimates.values))
            )
            yield (
                f"Some rows are predicted perfectly, so there is no finite estimate of {lost}. "
                "The other estimates and the predictions are their limits."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class SandwichFitted(Fitted, ABC):
    """A model whose own covariance is a sandwich, and not its inverse information. Its statistics are t."""

    error_root: Floats
    """Its product with its transpose is that covariance."""

    @property
    def df(self) -> float:
        return self.df_residual

    @property
    def covariance_root(self) -> Floats:
        return self.robust.root if self.robust else self.error_root
