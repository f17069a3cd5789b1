"""The covariance under a survey's design, by Taylor linearisation.

One pass over the design's columns counts the strata, and another sums the scores. Every row that has a weight
above 0, a stratum and a cluster is part of the design. One that was not fitted scores 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
import polars as pl

from bigreg.design.block import Basis
from bigreg.design.values import numbers_of
from bigreg.errors import DataError, ModelError, quoted
from bigreg.inference.sandwich import SandwichCovariance, factor_of_meat, factor_of_rows, surveyed
from bigreg.numerics.arrays import Floats, Indices, Mask
from bigreg.passes.keyed import IntegerKeyedSums, crossed, keys_of
from bigreg.passes.reducers import Sum
from bigreg.passes.rules import columns_read
from bigreg.passes.scan import Scan
from bigreg.passes.survey import Survey, SurveyVariables
from bigreg.scoring.clusters import ScoreTotals, fitted_keys, values_of
from bigreg.scoring.rescan import Rescan, Scorable
from bigreg.scoring.scores import Scores
from bigreg.scoring.variables import RowVariables


def survey_covariance(rescan: Rescan[Scorable], basis: Basis, survey: Survey) -> SandwichCovariance:
    """The covariance of a model that was fitted with this `survey` among the options of its plan.

    The plan makes the survey's weight the regression weight, so the scores and `basis` already hold it.
    """
    rescan.require_all_fitted("survey=")
    scores, design = Scores(rescan.model.predictor, basis), SurveyVariables.of(survey, rescan.source.schema)
    scan = scores.scan(rescan, *design.given)
    counting = Scan(scan.origin, scan.source, columns_read(*design.given), _Frame(design).read, keyed=True)
    (strata,) = counting.reduce(_Strata())
    if strata is None:
        raise DataError("no row has all of the survey's weight, stratum and cluster.")
    units = _Units(design, strata["key"].to_numpy())
    if design.cluster:
        totals, owners = scan.reduce(ScoreTotals(scores, units.clusters), _Owners(units))
        stratum = owners.values[owners.positions(totals.sums.keys), 0].astype(np.intp)
        sizes = np.bincount(stratum)
        factors, rows = _factors(survey, strata, sizes), totals.rows()
        sums = np.zeros((len(sizes), rows.shape[1]))
        np.add.at(sums, stratum, rows)
        rows -= _centres(sums, sizes)[stratum]
        rows *= np.sqrt(factors)[stratum, None]
        factor = basis.whitened(factor_of_rows(rows).T).T
    else:
        sizes = strata["rows"].to_numpy()
        factors = _factors(survey, strata, sizes)
        totals, products = scan.reduce(
            ScoreTotals(scores, units.strata), Sum(_Products(scores, units, factors))
        )
        sums = basis.whitened(totals.rows()[np.argsort(totals.sums.keys)].T).T
        products, centres = scores.whitened(products), _centres(sums, sizes)
        # Σ(z − c)(z − c)ᵀ = Σzzᵀ − (Σz − mc/2)cᵀ, less the transpose of that term.
        centring = ((sums - centres * sizes[:, None] / 2).T * factors) @ centres
        factor = factor_of_meat(products - centring - centring.T, products)
    return surveyed(basis.root, factor, int(sizes.sum()), len(sizes), bool(design.cluster))


def _centres(sums: Floats, sizes: Indices) -> Floats:
    """Each stratum's mean over its clusters; for a stratum of one, the overall mean."""
    return np.where(sizes[:, None] > 1, sums / sizes[:, None], sums.sum(axis=0) / sizes.sum())


def _factors(survey: Survey, strata: pl.DataFrame, sizes: Indices) -> Floats:
    """(1 − m/M)·m/(m − 1) for each stratum, once the design is found to be sound."""

    def first(faulty: Mask) -> str:
        name = strata["name"][int(faulty.argmax())]
        return "the sample" if survey.strata is None else f"the stratum {quoted(name)}"

    population = strata["least"].to_numpy()
    if (unknown := strata["unknown"].to_numpy()).any():
        raise DataError(f"population= is missing on a row of {first(unknown)}.")
    if (varying := population != strata["most"].to_numpy()).any():
        raise DataError(f"population= must be the same throughout a stratum, but varies in {first(varying)}.")
    if isinstance(survey.population, Real):
        population = np.full(len(sizes), float(survey.population))
    unit = "row" if survey.cluster is None else "cluster"
    if (short := ~(population >= sizes)).any():
        raise DataError(
            f"population= is {population[short][0]:g} for {first(short)}, but {sizes[short][0]:,} "
            f"were drawn. It is the number of {unit}s in the population, not the share that was sampled."
        )
    # A cluster that is its whole stratum was certain to be drawn, and adds no variance.
    if (lonely := (sizes == 1) & (population > 1)).any() and not survey.lonely:
        raise ModelError(
            f"{first(lonely)} has one {unit}, from which no variance can be estimated. "
            'Join it to another stratum, or pass lonely="center".'
        )
    if sizes.max() == 1:
        raise ModelError(f"the survey leaves no degrees of freedom: no stratum has more than one {unit}.")
    return (1 - sizes / population) * sizes / np.maximum(sizes - 1, 1)


def _in_design(design: SurveyVariables, batch: pl.DataFrame) -> Mask:
    return numbers_of(design.weight.nodes[0], batch) > 0 if design.weight else np.ones(batch.height, np.bool_)


@dataclass(frozen=True)
class _Frame:
    """Reads the rows of the design, each as a stratum of one row."""

    design: SurveyVariables

    def read(self, batch: pl.DataFrame, start: int) -> pl.DataFrame:
        design, size = self.design, batch.height
        names = values_of(design.strata, batch) if design.strata else pl.zeros(size, pl.Int64, eager=True)
        keys, present = keys_of(names)
        if design.cluster:
            present = present & keys_of(values_of(design.cluster, batch))[1]
        population = (
            numbers_of(design.population.nodes[0], batch) if design.population else np.full(size, np.inf)
        )
        columns = {
            "key": keys,
            "name": names,
            "rows": np.ones(size, np.int64),
            "unknown": np.isnan(population),
        }
        frame = pl.DataFrame(columns | {"least": population, "most": population})
        return frame.filter(present & _in_design(design, batch))


class _Strata:
    """The reducer that gives a row for each stratum, in the order of their keys."""

    in_order = False

    def empty(self) -> pl.DataFrame | None:
        return None

    def add(self, strata: pl.DataFrame | None, rows: pl.DataFrame, /) -> pl.DataFrame | None:
        return self.merge(strata, self._gathered(rows)) if rows.height else strata

    def merge(self, strata: pl.DataFrame | None, other: pl.DataFrame | None, /) -> pl.DataFrame | None:
        if strata is None or other is None:
            return other if strata is None else strata
        return self._gathered(pl.concat([strata, other], how="vertical_relaxed"))

    @staticmethod
    def _gathered(rows: pl.DataFrame) -> pl.DataFrame:
        figures = pl.first("name"), pl.sum("rows"), pl.any("unknown"), pl.min("least"), pl.max("most")
        return rows.group_by("key").agg(*figures).sort("key")


@dataclass(frozen=True, eq=False)
class _Units:
    """The `Keys` of the rows in the design."""

    design: SurveyVariables
    known: Indices
    """The keys of the strata, ascending."""

    def strata(self, variables: RowVariables) -> tuple[Indices, Mask]:
        counted = _in_design(self.design, variables.batch)
        if not self.design.strata:
            return np.zeros(len(counted), np.int64), counted
        keys, present = fitted_keys(self.design.strata, "strata", variables)
        return keys, counted & present

    def clusters(self, variables: RowVariables) -> tuple[Indices, Mask]:
        assert self.design.cluster
        strata, counted = self.strata(variables)
        keys, present = fitted_keys(self.design.cluster, "cluster", variables)
        return crossed(strata, keys) if self.design.strata else keys, counted & present

    def positions(self, variables: RowVariables) -> Indices:
        """Each row's position among the strata. It is any, for a row outside the design."""
        return np.minimum(np.searchsorted(self.known, self.strata(variables)[0]), len(self.known) - 1)


@dataclass(frozen=True)
class _Owners:
    """The reducer that notes each cluster's position among the strata."""

    units: _Units
    in_order = False

    def empty(self) -> IntegerKeyedSums:
        return IntegerKeyedSums(1, np.maximum)

    def add(self, owners: IntegerKeyedSums, variables: RowVariables, /) -> IntegerKeyedSums:
        keys, counted = self.units.clusters(variables)
        found, rows = np.unique(keys[counted], return_index=True)
        owners.add(found, self.units.positions(variables)[counted][rows, None].astype(np.float64))
        return owners

    def merge(self, owners: IntegerKeyedSums, other: IntegerKeyedSums, /) -> IntegerKeyedSums:
        owners.merge(other)
        return owners


@dataclass(frozen=True, eq=False)
class _Products:
    """Gives the cross-products of a block's scores, each times the factor of its stratum."""

    scores: Scores
    units: _Units
    factors: Floats

    def __call__(self, variables: RowVariables) -> Floats:
        block, scale = self.scores.of(variables)
        return block.cross_products(scale * np.sqrt(self.factors[self.units.positions(variables)]))
