"""Chooses terms as PROC LOGISTIC does: they enter by score tests and leave by Wald tests.

The blocks, the hierarchy and the tolerance are those of least squares. A step costs one fit, and one pass
that sums the gradient and the information of all the terms, from which each candidate's test follows.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigreg.design.block import Basis, DesignBlock
from bigreg.design.columns import Coded
from bigreg.errors import ModelError, listed
from bigreg.formula.design import Term
from bigreg.inference.estimates import WaldTest
from bigreg.models.common.likelihood import Likelihood
from bigreg.models.glm.fitting import GlmFitter
from bigreg.models.glm.likelihood import GlmLikelihood
from bigreg.models.glm.state import GlmState
from bigreg.models.glm.steps import GlmStep
from bigreg.models.least_squares.search.methods import Method, Search
from bigreg.models.least_squares.search.selection import Selector, Step
from bigreg.models.least_squares.sweep import Sweep
from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import f_tail

Terms = frozenset[Term]
_UNTESTABLE = WaldTest(0, math.inf, math.nan, math.nan)


def selected(fitter: GlmFitter, blocks: Sequence[Method], **shown: Any) -> GlmState:
    """The model that the blocks choose, with its steps. `shown` are further fields."""
    models = _Models(fitter, shown)
    selector = _TestSelector(models, blocks)
    refused, steps = selector.select().refused, tuple(selector.tested)
    model, design = models.fitted(selector.terms), fitter.data.plan.design
    cautions, remarks = [*model.cautions], [*model.remarks]
    if refused:
        cautions.append(f"The tolerance test kept out {listed(refused)}.")
    if left := [design.term_names[term] for term in design.terms if term not in selector.terms]:
        remarks.append(f"The formula lists the candidates. The model leaves out {listed(left)}.")
    if any(isinstance(block, Search) for block in blocks):
        remarks.append("The terms were chosen on these rows, so the p values and the limits are optimistic.")
    return replace(model, steps=steps, passes=fitter.data.passes, cautions=(*cautions,), remarks=(*remarks,))


class _TestSelector(Selector):
    undoes = True

    def __init__(self, models: _Models, blocks: Sequence[Method]) -> None:
        super().__init__(models.whole.problem, blocks)
        self._models, self.terms, self.tested = models, Terms(), list[GlmStep]()

    def _record(self, block: int, moved: Sequence[int]) -> None:
        super()._record(block, moved)
        if moved:
            before, self.terms = self.terms, self._terms(self.sweep.inside)
            self.tested.append(self._models.step(self.steps[-1], before, self.terms))

    def tests(self, units: list[int], entering: bool) -> tuple[Floats, Floats, Floats]:
        models, now, moved = self._models, self.terms, [self._terms([u]) for u in units]
        if entering:
            tests = models.score_tests(now, moved)
            if tests and not self.sweep.rank and all(test is _UNTESTABLE for test in tests):
                raise ModelError(
                    "the search has no model to start from. Give it an intercept, or an Enter block."
                )
        else:
            alone = [unit not in self.sweep.coding.influential for unit in units]
            tests = [models.wald_test(now, *pair) for pair in zip(moved, alone, strict=True)]
        df1, df2, f, _ = np.reshape(tests, (-1, 4)).T
        return f, df1, df2

    def is_exact(self, sweep: Sweep) -> bool:
        return bool(sweep.rank) and self._models.fitted(self.terms).is_exact

    def _terms(self, units: Iterable[int]) -> Terms:
        return Terms(term for unit in units for term in self.problem.units[unit].terms)


class _Models:
    """The fits and tests of a search. Only the latest fit is kept, as each is large.

    Models are compared in the coordinates where the columns of all the terms are orthonormal. Those hold
    every model, however its terms are coded and whichever of them are aliased in the whole.
    """

    def __init__(self, fitter: GlmFitter, shown: dict[str, Any]) -> None:
        self._fitter, self._shown, self.whole = fitter, shown, fitter.data.solution
        self._fits: dict[Terms, GlmState] = {}
        self._scores: dict[tuple[Terms, Terms], WaldTest] = {}

    def fitted(self, terms: Terms) -> GlmState:
        if terms not in self._fits:
            self._fits = {terms: self._fitter.fit(self._fitter.data.solution_of([*terms]), **self._shown)}
        return self._fits[terms]

    def step(self, step: Step, before: Terms, after: Terms) -> GlmStep:
        if step.entered:
            (test,) = self.score_tests(before, [after - before])
        else:
            test = self.wald_test(before, before - after)
        stats = self.fitted(after).stats if step.rank else None
        figures = (stats.deviance, stats.aic, stats.sbc) if stats else (None, None, None)
        return GlmStep(*step[:3], test.f * test.df1, test.df1 or None, test.p_value, *figures)

    def wald_test(self, terms: Terms, leaving: Terms, alone: bool = False) -> WaldTest:
        """`alone` promises that the other terms keep their columns."""
        model = self.fitted(terms)
        solution = model.solution
        if alone and not solution.aliased:
            own = np.isin(solution.kept, solution.problem.columns_of(leaving))
            rows = np.eye(solution.rank)[solution.intercept :][own]
        else:
            now, rest = self._placed(self._kept(model)), self._placed(self._columns(terms - leaving))
            rows = _beyond(now, _beyond(rest, rest[:, :0])).T @ now
        return model.estimates.wald(model.lifted(rows)) if len(rows) else _UNTESTABLE

    def score_tests(self, terms: Terms, candidates: list[Terms]) -> list[WaldTest]:
        if untested := [added for added in candidates if (terms, added) not in self._scores]:
            tests = self._score_tests(terms, untested)
            self._scores.update({(terms, added): test for added, test in zip(untested, tests, strict=True)})
        return [self._scores[terms, added] for added in candidates]

    def _score_tests(self, terms: Terms, candidates: list[Terms]) -> list[WaldTest]:
        first, sets = int(self.whole.intercept), np.eye(self._fitter.likelihood.sets)
        model = self.fitted(terms) if first or self._columns(terms) else None
        if not model and self._fitter.has_dispersion:
            return [_UNTESTABLE] * len(candidates)
        groups = [self._kept(model) if model else [], *(self._columns(added, terms) for added in candidates)]
        placed = self._placed([column for group in groups for column in group])
        now, *others = np.split(placed, first + np.cumsum([len(group) for group in groups])[:-1], axis=1)
        gradient, information = self._sums(model, now)
        if not np.isfinite(gradient.sum() + information.sum()):
            return [_UNTESTABLE] * len(candidates)
        span, extras = np.linalg.qr(now)[0], len(gradient) - len(sets) * len(now)
        held = _with_extras(np.kron(sets, span), extras)
        # Separated rows leave no information in some directions, which the pseudo-inverse passes over.
        inverse, reach = _inverse(held.T @ information @ held)[0], information @ held
        gradient = gradient - reach @ (inverse @ (held.T @ gradient))
        left, tests = information - reach @ inverse @ reach.T, []
        dispersion, df2 = (model.scale**2, model.df) if model else (1.0, math.inf)
        for columns in others:
            added = np.pad(np.kron(sets, _beyond(columns, span)), ((0, extras), (0, 0)))
            inverse, df = _inverse(added.T @ left @ added, np.trace(information) / len(information))
            f = (
                float(gradient @ added @ inverse @ added.T @ gradient) / dispersion / df
                if df and dispersion
                else math.nan
            )
            tests.append(WaldTest(df, df2, f, float(f_tail(f, df, df2))))
        return tests

    def _sums(self, model: GlmState | None, placed: Floats) -> tuple[Floats, Floats]:
        """The gradient and the information of the whole at a model's estimates. No model has all at 0."""
        likelihood, basis = self._fitter.likelihood, self.whole.basis
        if model and model.family == "negative_binomial" and isinstance(likelihood, GlmLikelihood):
            likelihood = replace(likelihood, family=model.distribution)
        theta, sets = model.theta if model else np.zeros(0), np.eye(likelihood.sets)
        extras = len(theta) - len(sets) * placed.shape[1]
        frame = _with_extras(np.kron(sets, basis.whitened(np.eye(len(placed))).T), extras)
        at = frame @ _with_extras(np.kron(sets, placed), extras) @ theta
        sums = self._fitter.data.sum(partial(_score_sums, likelihood, basis, at), label="Score tests")
        return frame.T @ sums["gradient"], frame.T @ sums["information"] @ frame

    def _kept(self, model: GlmState) -> list[Coded]:
        return [model.solution.problem.columns[j] for j in model.solution.kept]

    def _columns(self, terms: Terms, after: Terms = frozenset()) -> list[Coded]:
        problem = self.whole.problem
        return problem.coding.columns([term for term in problem.design.terms if term in terms], after)

    def _placed(self, columns: list[Coded]) -> Floats:
        """The intercept and these columns, in the orthonormal coordinates."""
        whole, first, size = self.whole, int(self.whole.intercept), len(self.whole.kept)
        joint = whole.problem.with_columns([*(whole.problem.columns[j] for j in whole.kept), *columns])
        factor = joint.factor_of(range(size + len(columns)))
        placed = np.zeros((first + size, first + len(columns)))
        placed[:first, :first] = math.sqrt(whole.problem.stats.weight)
        placed[first:, first:] = (factor[:, :size] @ whole.root[first:, first:]).T @ factor[:, size:]
        return placed


def _score_sums(likelihood: Likelihood, basis: Basis, at: Floats, block: DesignBlock) -> Any:
    sums = likelihood.expected_sums if isinstance(likelihood, GlmLikelihood) else likelihood.sums
    return sums(at, basis.of(block))


def _with_extras(matrix: Any, extras: int) -> Floats:
    """A map of the coefficients, extended to leave the parameters after them as they are."""
    return np.block(
        [[matrix, np.zeros((len(matrix), extras))], [np.zeros((extras, matrix.shape[1])), np.eye(extras)]]
    )


def _beyond(columns: Floats, span: Floats) -> Floats:
    """An orthonormal basis of what the columns add to the orthonormal `span`."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    vectors, sizes, _ = np.linalg.svd(columns - span @ (span.T @ columns), full_matrices=False)
    return vectors[:, sizes > 1e-8]


def _inverse(information: Floats, usual: float = 0.0) -> tuple[Floats, int]:
    """The pseudo-inverse and the rank. Beside the `usual` information, a tiny one is rounding."""
    values, vectors = np.linalg.eigh(information)
    kept = values > 1e-11 * values.max(initial=usual)
    return vectors[:, kept] / values[kept] @ vectors[:, kept].T, int(kept.sum())
