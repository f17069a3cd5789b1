"""A fitted additive model, its figures and its curves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from bigreg.formula.design import Term
from bigreg.inference.estimates import Estimates
from bigreg.models.additive.significance import smooth_test
from bigreg.models.additive.smoothness import degrees_of_freedom
from bigreg.models.additive.terms import Smooth, is_smooth, penalised_solution, smooths_of
from bigreg.models.glm.state import GlmState, GlmStats
from bigreg.models.least_squares.effects import hypotheses
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution, solve
from bigreg.numerics.arrays import Floats, table
from bigreg.numerics.factors import triangular
from bigreg.report.document import Field, Section, Table, statistic
from bigreg.report.sections import P

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation


@dataclass(frozen=True)
class GamStats(GlmStats):
    """The figures of `br.gam`. `edf`, the effective df of all the terms, stands for k in the others."""

    edf: float


@dataclass(frozen=True, eq=False, kw_only=True)
class GamState(GlmState):
    """`root` is that of (XᵀWX + S)⁻¹."""

    verb = "gam"
    penalty: Floats
    """Its transpose times itself is S."""

    factor: Floats
    """Its transpose times itself is XᵀWX."""

    @classmethod
    def solution_of(cls, problem: Problem, terms: Sequence[Term]) -> Solution:
        return penalised_solution(problem, terms)

    @property
    def title(self) -> str:
        return f"Additive model of {super().title.partition(' regression of ')[2]}"

    @cached_property
    def curves(self) -> list[Smooth]:
        return smooths_of(self.solution.problem)

    @cached_property
    def _freedoms(self) -> Sequence[Floats]:
        return degrees_of_freedom(self.root, self.penalty)

    @property
    def parameters(self) -> float:
        return float(self._freedoms[0].sum())

    @property
    def df_model(self) -> float:
        return self.parameters - 1

    @property
    def covariance_root(self) -> Floats:
        """A sandwich has only the variance of θ, so it gains the term that allows for the penalty's bias."""
        if not self.robust:
            return super().covariance_root
        return np.hstack([self.robust.root, self.scale * self.root @ (self.penalty @ self.root).T])

    @property
    def stats(self) -> GamStats:
        return GamStats(**vars(super().stats), edf=self.parameters)

    @cached_property
    def smooths(self) -> pl.DataFrame:
        """Each curve's effective df, and its test."""
        figures = []
        for smooth in self.curves:
            _, places = smooth.kept(self.solution)
            edf, rank = (float(diagonal[places].sum()) for diagonal in self._freedoms)
            # The curve less its mean.
            upper = triangular(self.factor[:, [0, *places]])[1:, 1:]
            test = smooth_test(
                upper @ self.theta[places], upper @ self.covariance_root[places], rank, self.estimates.df
            )
            is_lost = self.estimates.runs_off(np.eye(len(self.theta))[places]).any()
            figures.append((edf, *((np.nan, np.nan) if is_lost else test)))
        edfs, statistics, p_values = np.reshape(figures, (-1, 3)).T
        names = [smooth.name for smooth in self.curves]
        return table({"term": names}, edf=edfs, statistic=statistics, p_value=p_values)

    @property
    def tables(self) -> list[Section | None]:
        fields = {"term": Field("Term"), "edf": Field("Effective df", statistic)}
        fields |= {"statistic": Field("F", statistic), "p_value": P}
        return [Table.of("Smooths", self.smooths, fields) if self.curves else None, *super().tables]

    @property
    def shown(self) -> list[bool]:
        columns = (self.solution.problem.columns[j] for j in self.solution.columns)
        return [True, *(not is_smooth(column.term) for column in columns)]

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        """Each curve is taken about its mean over the rows, which moves to the intercept or to its level."""
        estimates, solution = super().named(theta, root, unbounded), self.solution
        centres = {0: estimates.centres[0].copy()}
        keys = [solution.problem.columns[j].column_key for j in solution.kept]
        for smooth in self.curves:
            (own, places), mean = smooth.kept(solution), np.zeros(len(theta))
            mean[places] = smooth.means(solution.problem)[own]
            by = smooth.term.pieces[0].column_set._replace(product="")
            dummies = {key.levels: j for j, key in enumerate(keys, start=1) if key.column_set == by}
            is_base = smooth.levels not in dummies
            moves = {0: 1, **dict.fromkeys(dummies.values(), -1)} if is_base else {dummies[smooth.levels]: 1}
            for place, sign in moves.items():
                centres[place] = centres.get(place, 0) - sign * mean
        return replace(estimates, centres=centres)

    def ratio_rows(self) -> list[bool]:
        super().ratio_rows()
        return [False, *self.shown[1:]]

    def hypotheses(self, type: int) -> dict[Term, Floats]:
        """Those of the ordinary terms, as the curves have a test of their own."""
        terms, design = [term for term in self.solution.terms if not is_smooth(term)], self.moments.design
        plain = solve(Problem.of(self.moments, design, terms), terms)
        shown = dict(zip(self.solution.names, self.estimates.uncentred(np.eye(len(self.theta))), strict=True))
        chosen = np.array([shown.get(name, np.zeros(len(self.theta))) for name in plain.names])
        return {term: rows @ chosen for term, rows in zip(plain.terms, hypotheses(plain, type), strict=True)}

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.additive.presentation import BinomialGamPresentation, GamPresentation

        return BinomialGamPresentation if self.family == "binomial" else GamPresentation
