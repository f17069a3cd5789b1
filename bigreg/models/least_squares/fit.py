"""A least-squares fit: choosing its terms, and changing them afterwards."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import Term
from bigreg.formula.request import find_terms
from bigreg.inference.estimates import Estimates
from bigreg.inference.sandwich import SandwichCovariance
from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.residuals.formulas import LeastSquaresPredictor
from bigreg.models.least_squares.search.methods import MaxR, Method, MinR, Search
from bigreg.models.least_squares.search.selection import Step, select
from bigreg.models.least_squares.solution import Solution, solve
from bigreg.moments.accumulation import Accumulation
from bigreg.numerics.arrays import Floats
from bigreg.options import require_count


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """A solved least-squares model, with the steps that led to it. It stands behind the public `Fit`."""

    solution: Solution
    steps: tuple[Step, ...]
    confidence: float
    method: str = ""
    """For display. Empty when every term was kept."""

    searched: bool = False
    refused: tuple[str, ...] = ()
    coded_first: tuple[Term, ...] = ()
    """What `Problem.of` was given, so that a saved model is coded as it was."""

    @classmethod
    def of(cls, problem: Problem, blocks: Sequence[Method] | None, confidence: float) -> LeastSquaresFit:
        """Fit the terms that the blocks of selection methods choose, or with no blocks every term."""
        if blocks is None:
            solution = solve(problem, problem.design.terms)
            names = tuple(unit.name for unit in problem.units)
            return cls(solution, (_step_to(solution, 1, names, ()),), confidence)
        steps, refused = select(problem, blocks)
        terms = steps[-1].terms if steps else ()
        solution = solve(problem.coded_for(terms), terms)
        if steps:
            steps[-1] = steps[-1]._replace(rank=solution.rank, sse=solution.sse)
        method = ", ".join(type(block).__name__ for block in blocks)
        searched = any(isinstance(block, Search | MaxR | MinR) for block in blocks)
        return cls(solution, tuple(steps), confidence, method, searched, tuple(refused), solution.terms)

    @property
    def problem(self) -> Problem:
        """The problem of all the candidate terms, in the model or not."""
        return self.solution.problem

    @property
    def moments(self) -> Accumulation:
        """What the first pass kept of the rows."""
        return self.problem.moments

    @property
    def estimates(self) -> Estimates:
        """The coefficients with their covariance."""
        return self.solution.estimates

    @property
    def is_survey(self) -> bool:
        return self.solution.is_survey

    def lifted(self, rows: Floats) -> Floats:
        """Weights for X's columns are weights for θ as they stand."""
        return rows

    def nudged(self) -> list[Any]:
        """The prediction has no parameters but X's."""
        return []

    @cached_property
    def predictor(self) -> LeastSquaresPredictor:
        """The formulas by which rows get their predictions and residual variables."""
        return LeastSquaresPredictor(self.solution, self.confidence)

    @property
    def warnings(self) -> list[str]:
        """What the user should be warned of when the model is fitted."""
        refused = (
            [f"{listed(self.refused)} failed the tolerance test, and did not enter."] if self.refused else []
        )
        return [
            *remarks.problem_warnings(self.problem),
            *refused,
            *remarks.solution_warnings(self.solution),
            *remarks.robust_warnings(self.solution),
        ]

    @property
    def notes(self) -> list[str]:
        """The warnings, and all else that a reader of the tables should know."""
        solution = self.solution
        notes = [*remarks.problem_notes(self.problem, solution.terms), *self.warnings]
        if self.searched and not solution.terms:
            notes.append("No candidate qualified.")
        elif self.searched:
            notes.append("The terms were chosen on these data, so their p values are too small.")
        if solution.restrictions:
            notes.append(f"Restricted to {'; '.join(solution.restrictions)}.")
        if solution.robust:
            notes.append(f"Standard errors are {solution.robust.kind}.")
        return [*notes, *remarks.accuracy_notes(solution)]

    def with_errors(self, errors: SandwichCovariance) -> LeastSquaresFit:
        """The same fit with another covariance."""
        # The residuals of an exact fit are only rounding.
        scale = bool(self.solution.sse) if self.solution.df_residual > 0 else math.nan
        errors = errors._replace(root=errors.root * scale)
        return replace(self, solution=replace(self.solution, robust=errors))

    def require_ordinary(self, member: str, allow_restrictions: bool = False) -> None:
        """Refuse the public `member` if the fit has robust errors or restrictions, which it would lose."""
        if self.solution.is_survey:
            raise ModelError(f"{member} would not use the survey design. Fit the other model with survey=.")
        if self.solution.robust:
            raise ModelError(
                f"{member} would not use the robust errors. Call it first, then robust_errors()."
            )
        if self.solution.restrictions and not allow_restrictions:
            raise ModelError(f"{member} would lose the restrictions. Call it first, then restrict().")

    def require_changeable(self, member: str, allow_restrictions: bool = False) -> None:
        """The same for a member that solves another model from the moments, which would not be refined."""
        self.require_ordinary(member, allow_restrictions)
        if self.solution.refined:
            raise ModelError(f"{member} would lose the refinement. Call it first, then refine().")

    def at_step(self, step: int) -> LeastSquaresFit:
        """The fit of the terms that the model had after a step, counted from 1."""
        self.require_changeable("at_step")
        require_count("step", step, least=1)
        if step > len(self.steps):
            raise ModelError(f"there is no step {step}: the fit has {len(self.steps)}.")
        last = step == len(self.steps)
        terms, refused = self.steps[step - 1].terms, self.refused if last else ()
        solution = solve(self.problem.coded_for(terms), terms)
        return replace(self, solution=solution, steps=self.steps[:step], refused=refused, coded_first=terms)

    def adding(self, names: Iterable[str]) -> LeastSquaresFit:
        """The fit with these terms too, and the rest of their groups. The moments must hold them."""
        self.require_changeable("add")
        design, whole = self.problem.design, self.problem.moments.design
        known = replace(design, terms=tuple(dict.fromkeys(design.terms + whole.terms)))
        terms = self._with_groups(find_terms(known, names, "add"))
        if present := [term.name for term in terms if term in self.solution.terms]:
            raise ModelError(f"{listed(present)} is in the model already.")
        return self._changed([*self.solution.terms, *terms], terms)

    def dropping(self, names: Iterable[str]) -> LeastSquaresFit:
        """The fit without these terms and the rest of their groups, on the same rows."""
        self.require_changeable("drop")
        terms = self._with_groups(find_terms(self.problem.design, names, "drop"))
        if absent := [term.name for term in terms if term not in self.solution.terms]:
            raise ModelError(f"{listed(absent)} is not in the model.")
        remaining = [term for term in self.solution.terms if term not in terms]
        for outer, inner in ((a, b) for a in remaining for b in terms if a.contains(b)):
            if self.problem.design.hierarchy:
                raise ModelError(
                    f"{quoted(outer.name)} contains {quoted(inner.name)}. "
                    "Drop it too, or fit with hierarchy=False."
                )
        return self._changed(remaining, terms)

    def _with_groups(self, terms: list[Term]) -> list[Term]:
        if not terms:
            raise ModelError("name at least one term.")
        groups = [members for members in self.problem.design.groups.values() if set(members) & set(terms)]
        return list(dict.fromkeys([*terms, *(term for members in groups for term in members)]))

    def _changed(self, terms: list[Term], moved: list[Term]) -> LeastSquaresFit:
        moments, design = self.problem.moments, self.problem.design
        if new := [term for term in terms if term not in design.terms]:
            if any(term.variables == design.responses for term in new):
                raise ModelError("the response cannot be a predictor too.")
            candidates = tuple(sorted([*design.terms, *new], key=lambda term: len(term.variables)))
            design = replace(design, terms=candidates, levels={**moments.design.levels, **design.levels})
        problem = Problem.of(moments, design, first=terms)
        solution = solve(problem, terms)
        names = tuple(problem.units[unit].name for unit in problem.units_of(moved))
        block = self.steps[-1].block + 1 if self.steps else 1
        step = _step_to(solution, block, *((names, ()) if moved[0] in terms else ((), names)))
        return replace(
            self, solution=solution, steps=(*self.steps, step), refused=(), coded_first=tuple(terms)
        )


def _step_to(solution: Solution, block: int, entered: tuple[str, ...], removed: tuple[str, ...]) -> Step:
    return Step(block, entered, removed, solution.terms, solution.rank, solution.sse)
