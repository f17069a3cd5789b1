"""A fitted model with absorbed effects or instruments, and its figures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from bigreg.design.block import Basis
from bigreg.errors import listed, quoted
from bigreg.formula.design import Term
from bigreg.inference.estimates import Estimates
from bigreg.models.common.fitted import Figures, Fitted, ModelStats
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import is_constant, solve
from bigreg.models.panel.hypotheses import hypotheses_within
from bigreg.models.panel.stages import InstrumentTest, Stages, columns_of
from bigreg.models.panel.syntax import terms_in
from bigreg.models.panel.variables import Nesting, PanelPredictor
from bigreg.models.panel.within import Within, regressed
from bigreg.moments.describe import count_of, row_notes
from bigreg.numerics.aliasing import ROUNDING
from bigreg.numerics.arrays import Floats, figure, table
from bigreg.report.document import Field, Section, Table, count, fraction, number, short, statistic
from bigreg.report.sections import P
from bigreg.scoring.predictor import Predictor
from bigreg.scoring.robust import Corrections

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation

WEAK = 10
"""Below this F in the first stage, instruments count as weak."""


@dataclass(frozen=True)
class PanelStats(ModelStats):
    """The figures of `br.panel` and `br.iv`. `within_r_squared` is None if nothing is absorbed."""

    r_squared: float | None
    within_r_squared: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelState(Fitted):
    """`theta` has an element for each column of X, which is 0 for one that the effects take the place of."""

    verb = "panel"
    within: Within
    estimated: tuple[int, ...]
    """The other elements of `theta`."""

    predicted: Floats
    """Turns the columns of `within` into those of X, as the instruments predict them."""

    sse: float

    @property
    def response(self) -> str:
        return self.solution.problem.design.responses[0].name

    @property
    def title(self) -> str:
        return f"{'Fixed-effects' if self.within.factors else 'Least-squares'} regression of {self.response}"

    @cached_property
    def predictor(self) -> Predictor:
        return PanelPredictor(self)

    @property
    def df_model(self) -> float:
        return len(self.estimated) - (self.solution.intercept and not self.within.factors)

    @property
    def df_residual(self) -> float:
        return self.cases - self.within.rank - self.df_model

    @property
    def df(self) -> float:
        return self.df_residual

    @cached_property
    def lost(self) -> list[int]:
        """The columns of X that the effects and the earlier columns reproduce."""
        return sorted(set(range(self.solution.intercept, len(self.theta))) - set(self.estimated))

    @property
    def residual_weights(self) -> Floats:
        """The combination of the columns of `within` that is the residual."""
        weights, slopes = np.zeros(len(self.within.columns)), self.theta[self.solution.intercept :]
        weights[self.within.positions(columns_of(self.solution))] = np.append(-slopes, 1)
        return weights

    @property
    def relation(self) -> Floats:
        """Weights for the columns of `within`. A row that obeys what made the `lost` columns aliased has a
        product with them between −1 and 1.
        """
        within, solution = self.within, self.solution
        places = np.array([-1, *within.positions(solution.coding.columns)])
        free, lost = places[list(self.estimated)], places[self.lost]
        relations = np.eye(len(within.columns))[:, lost]
        relations[free] = -regressed(within.factor[:, free], within.factor[:, lost])
        noise = 10 * ROUNDING * within.sizes
        noise[places[1:]] += 1e-6 * solution.norms[1:] / solution.norms[0]
        # One haphazard mixture of the relations fails wherever any of them does.
        mixture = np.random.default_rng(0).uniform(0.5, 1, len(lost)) / len(lost)
        return relations @ (mixture / (noise @ np.abs(relations)))

    @cached_property
    def effects(self) -> list[Floats]:
        """The effect of each level of each factor. The first factor's include the intercept."""
        weights = self.residual_weights
        effects = [own @ weights for own in self.within.effects]
        if effects:
            effects[0] += self.within.coding(self.moments).centre @ weights
        return effects

    @property
    def absorbed(self) -> pl.DataFrame:
        pairs = zip(self.within.factors, self.effects, strict=True)
        parts = [
            table({"level": factor.labels()}, estimate=own).select(
                pl.lit(factor.name).alias("factor"), pl.all()
            )
            for factor, own in pairs
        ]
        return pl.concat(parts or [table({"factor": [], "level": []}, estimate=[])])

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        pooled, kept, hidden = self.solution.estimates, list(self.estimated), int(bool(self.within.factors))
        assert pooled.scales is not None
        missing = sorted([*pooled.missing, *(pooled.slots[j] for j in self.lost)])
        return Estimates(
            pooled.names[hidden:],
            theta[kept],
            root[kept],
            self.df,
            missing=[place - hidden for place in missing],
            centres={} if hidden else {j: centre[kept] for j, centre in pooled.centres.items()},
            scales=pooled.scales[kept],
            floor=1e-7 * self.scale * self.root[kept] if self.robust and self.sse else None,
        )

    def lifted(self, rows: Floats) -> Floats:
        return rows[:, list(self.estimated)]

    def hypotheses(self, type: int) -> dict[Term, Floats]:
        return dict(zip(self.solution.terms, hypotheses_within(self, type), strict=True))

    @property
    def basis(self) -> Basis:
        basis = super().basis
        basis.is_rotated = True
        return basis

    @property
    def corrections(self) -> Corrections:
        factors = self.within.factors
        return Corrections(clustered_k=partial(Nesting, factors, len(self.estimated)) if factors else None)

    @property
    def stats(self) -> PanelStats:
        problem, within = self.solution.problem, self.within
        (y,) = within.positions(columns_of(self.solution)[-1:])
        left = float(np.linalg.norm(within.factor[:, y]))
        return PanelStats(
            **self.counts,
            r_squared=None
            if is_constant(problem, problem.y)
            else figure(1 - self.sse / problem.squares[problem.y]),
            within_r_squared=1 - self.sse / left**2
            if within.factors and left > 1e-13 * within.sizes[y]
            else None,
        )

    @property
    def warnings(self) -> list[str]:
        warnings = super().warnings
        if self.lost:
            names, verb = listed(self.solution.names[j] for j in self.lost), "are" if self.lost[1:] else "is"
            warnings.append(
                f"{names} {verb} aliased, with no estimate: nothing varies there beyond the absorbed effects "
                "and earlier terms. A new row on which it does has no prediction."
            )
        if not self.sse and self.df > 0:
            warnings.append("The fit is perfect: the residuals are only rounding, so there are no tests.")
        return warnings

    @property
    def notes(self) -> list[str]:
        within, counts, rules = self.within, self.moments.counts, self.moments.rules
        # The moments count singletons among the rows that lack a value.
        apart = row_notes(replace(counts, read=counts.read - within.singletons), rules)
        righted = dict(zip(row_notes(counts, rules), apart, strict=True))
        notes = [righted.get(note, note) for note in super().notes]
        if within.singletons:
            notes.append(
                f"{count_of(within.singletons, 'row')} dropped for being alone in an absorbed level."
            )
        if within.sets > 1:
            first, second = (quoted(factor.name) for factor in within.factors[:2])
            notes.append(
                f"{first} and {second} fall into {within.sets:,} sets that no row links. "
                "Their effects can be compared only within a set."
            )
        return notes

    @property
    def figures(self) -> list[Figures]:
        stats = self.stats
        return [
            *super().figures,
            [
                ("R²", stats.r_squared, fraction),
                ("Within R²", stats.within_r_squared, fraction),
                ("Root MSE", figure(self.scale), number),
                ("Residual df", stats.df_residual, count),
            ],
        ]

    @property
    def tables(self) -> list[Section | None]:
        if not (factors := self.within.factors):
            return []
        spreads = [own.std() for own in self.effects]
        frame = table({"factor": [f.name for f in factors]}, levels=[len(f) for f in factors], spread=spreads)
        fields = {
            "factor": Field("Factor"),
            "levels": Field("Levels", count),
            "spread": Field("Std. dev.", short),
        }
        return [Table.of("Absorbed effects", frame, fields)]

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.panel.presentation import PanelPresentation

        return PanelPresentation


@dataclass(frozen=True, eq=False, kw_only=True)
class IvState(PanelState):
    """The terms of `solution` are the exogenous and the endogenous ones."""

    verb = "iv"
    instrument_tests: tuple[InstrumentTest, ...]

    @property
    def title(self) -> str:
        return f"Two-stage least-squares regression of {self.response}"

    @property
    def tests(self) -> pl.DataFrame:
        tests = self.instrument_tests
        return table(
            {name: [getattr(test, name) for test in tests] for name in ("test", "term")},
            **{
                name: [getattr(test, name) for test in tests]
                for name in ("statistic", "df1", "df2", "p_value")
            },
        )

    @cached_property
    def first_stage(self) -> dict[str, PanelState]:
        """The fit of each endogenous column that is a number."""
        design, problem = self.moments.design, self.solution.problem
        endogenous, fits = terms_in(design, "endogenous"), {}
        terms = tuple(term for term in design.terms if term not in endogenous)
        bar = " | " + " + ".join(f.name for f in self.within.factors) if self.within.factors else ""
        for column in (problem.columns[j] for j in self.solution.kept):
            if column.term in endogenous and not column.column_key.levels:
                response = replace(design.products[column.column_key.product], name=column.name)
                own = replace(design, responses=(response,), terms=terms, roles={})
                fields = Stages(self.within, solve(Problem.of(self.moments, own), terms)).fields()
                shared: dict[str, Any] = {n: getattr(self, n) for n in ("confidence", "iterations", "passes")}
                fits[column.name] = PanelState(**fields, **shared, formula=own.formula() + bar)
        return fits

    @property
    def warnings(self) -> list[str]:
        weak = [
            f"The instruments are weak for {quoted(test.term)}: the first stage's F is {test.statistic:.2f}, "
            f"under {WEAK}. The estimates may be biased, and their limits too narrow."
            for test in self.instrument_tests
            if test.test == "weak_instruments" and test.statistic < WEAK
        ]
        return [*super().warnings, *weak]

    @property
    def tables(self) -> list[Section | None]:
        names = {"weak_instruments": "Weak instruments", "wu_hausman": "Wu-Hausman", "sargan": "Sargan"}
        frame = self.tests.drop_nulls("statistic").with_columns(pl.col("test").replace(names))
        fields = {"test": Field("Test"), "term": Field("Term"), "statistic": Field("Statistic", statistic)}
        fields |= {"df1": Field("df1", count), "df2": Field("df2", count), "p_value": P}
        note = "These tests assume independent errors of equal variance." * bool(self.robust)
        return [Table.of("Tests of the instruments", frame, fields, note), *super().tables]
