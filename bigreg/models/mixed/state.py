"""A fitted mixed model, with its figures and tables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from bigreg.inference.estimates import Estimates
from bigreg.models.common.fitted import Figures, Fitted, LikelihoodStats, criteria, likelihood_figures
from bigreg.models.common.lookup import Factor
from bigreg.models.mixed.terms import Grouping, groupings_of
from bigreg.models.mixed.variables import MixedPredictor
from bigreg.numerics.arrays import Floats, figure, table
from bigreg.report.document import MAX_ROWS, Field, Section, Table, count, fraction, number
from bigreg.scoring.predictor import Predictor

if TYPE_CHECKING:
    from bigreg.models.common.presentation import Presentation


@dataclass(frozen=True)
class MixedStats(LikelihoodStats):
    """The figures of `br.mixed`. `sigma` is the residuals' standard deviation."""

    sigma: float | None


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """What was estimated for one factor."""

    factor: Factor
    root: Floats
    """Its product with its transpose is the covariance of a level's effects."""

    estimates: Floats
    """The conditional means, with a row for each effect and a column for each level."""

    errors: Floats

    @property
    def std(self) -> Floats:
        """The standard deviation of each effect."""
        return np.linalg.norm(self.root, axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedState(Fitted):
    """`scale` is σ, and `random` is in the order of `groupings`."""

    verb = "mixed"
    reml: bool
    random: tuple[RandomEffects, ...]
    swings: Floats | None = None
    log_likelihood: float = math.nan

    @cached_property
    def groupings(self) -> list[Grouping]:
        return groupings_of(self.moments)

    @property
    def title(self) -> str:
        return f"Mixed model of {self.response}, by {'REML' if self.reml else 'maximum likelihood'}"

    @cached_property
    def predictor(self) -> Predictor:
        return MixedPredictor(self)

    @property
    def df(self) -> float:
        return self.df_residual

    def named(self, theta: Floats, root: Floats, unbounded: Floats | None) -> Estimates:
        return replace(super().named(theta, root, unbounded), swings=self.swings)

    @property
    def stats(self) -> MixedStats:
        parameters = len(self.theta) + sum(len(g.names) + len(g.pairs) for g in self.groupings) + 1
        own = criteria(self.log_likelihood, parameters, self.cases)
        return MixedStats(**self.counts, **own, sigma=figure(self.scale))

    @property
    def variances(self) -> pl.DataFrame:
        labels = {
            "group": [*(grouping.name for grouping in self.groupings for _ in grouping.names), "residual"],
            "term": [*(name for grouping in self.groupings for name in grouping.names), None],
        }
        return table(labels, std=np.concatenate([*(random.std for random in self.random), [self.scale]]))

    @property
    def correlations(self) -> pl.DataFrame:
        rows = []
        for grouping, random in zip(self.groupings, self.random, strict=True):
            with np.errstate(all="ignore"):
                units = random.root / random.std[:, None]
            r, names = np.clip(units @ units.T, -1, 1), grouping.names
            rows += [(grouping.name, names[a], names[b], figure(r[a, b])) for a, b in grouping.pairs]
        schema = {"group": pl.String, "term": pl.String, "other": pl.String, "r": pl.Float64}
        return pl.DataFrame(rows, schema, orient="row")

    @property
    def random_effects(self) -> pl.DataFrame:
        parts = []
        for grouping, random in zip(self.groupings, self.random, strict=True):
            levels = random.factor.labels()
            for name, estimates, errors in zip(grouping.names, random.estimates, random.errors, strict=True):
                labels = {
                    "group": _repeated(grouping.name, levels),
                    "level": levels,
                    "term": _repeated(name, levels),
                }
                parts.append(table(labels, estimate=estimates, std_error=errors))
        return pl.concat(parts)

    @property
    def figures(self) -> list[Figures]:
        return [*super().figures, likelihood_figures(self.stats)]

    @property
    def tables(self) -> list[Section | None]:
        names = {"group": Field("Group"), "term": Field("Term")}
        levels = [len(random.factor) for random in self.random for _ in random.std]
        variances, correlations = (
            self.variances.with_columns(levels=pl.Series([*levels, None])),
            self.correlations,
        )
        spreads = names | {"std": Field("Std. dev.", number), "levels": Field("Levels", count)}
        pairs = names | {"other": Field("With"), "r": Field("Correlation", fraction)}
        return [
            Table.of("Variation", variances, spreads),
            Table.of("Correlations of random effects", correlations, pairs, most=MAX_ROWS)
            if correlations.height
            else None,
        ]

    def presentation(self) -> type[Presentation[Any]]:
        from bigreg.models.mixed.presentation import MixedPresentation

        return MixedPresentation


def _repeated(text: str, like: pl.Series) -> pl.Series:
    return pl.repeat(text, len(like), dtype=pl.String, eager=True)
