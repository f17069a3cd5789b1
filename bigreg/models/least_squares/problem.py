"""The small least-squares problem that moments and a design make, and that every method works on."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigreg.design.columns import Coded, TreatmentCoding, code
from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import ColumnKey, Design, Term
from bigreg.moments.accumulation import Accumulation
from bigreg.moments.pairs import Pairs
from bigreg.moments.sums import ColumnStats, Sums
from bigreg.numerics.arrays import Floats
from bigreg.numerics.factors import factor_of, is_safe


class Unit(NamedTuple):
    """What enters or leaves a model as one: a term, or a group of terms."""

    name: str
    terms: tuple[Term, ...]
    columns: tuple[int, ...]

    def contains(self, other: Unit) -> bool:
        """Whether one of its terms is an interaction that holds one of the other's."""
        return self is not other and any(a.contains(b) for a in self.terms for b in other.terms)


@dataclass(frozen=True, eq=False)
class Problem:
    """The moments of a design's coded columns, from which any model on them is solved without the rows.

    A column is known by its position: the coded predictors come first, then the responses.
    """

    moments: Accumulation
    design: Design
    columns: tuple[Coded, ...]
    data: Sums | Pairs

    @classmethod
    def of(cls, moments: Accumulation, design: Design, first: Iterable[Term] = ()) -> Problem:
        """The problem of a design. The terms `first` get the columns that they would have alone."""
        moments.require_rows()
        return cls._of_columns(moments, design, tuple(code(design, moments.column_keys, first)))

    @classmethod
    def _of_columns(cls, moments: Accumulation, design: Design, columns: tuple[Coded, ...]) -> Problem:
        column_keys = [column.column_key for column in columns] + [
            ColumnKey(response.key) for response in design.responses
        ]
        return cls(moments, design, columns, (moments.totals.pairs or moments.sums).select(column_keys))

    def with_columns(self, columns: Iterable[Coded]) -> Problem:
        """The same design and rows, with other columns for the terms."""
        columns = tuple(columns)
        return self if columns == self.columns else self._of_columns(self.moments, self.design, columns)

    def coded_for(self, terms: Iterable[Term]) -> Problem:
        """The problem in which these terms have the columns that a formula of them alone would give."""
        return self.with_columns(code(self.design, self.moments.column_keys, terms))

    @cached_property
    def coding(self) -> TreatmentCoding:
        """What gives any of the design's terms their columns, after any others."""
        return TreatmentCoding(self.design, self.moments.column_keys)

    def on(self, sums: Sums) -> Problem:
        """The same columns, over other rows."""
        return replace(self, data=sums.select(self.data.column_keys))

    @property
    def y(self) -> int:
        """The position of the first response."""
        return len(self.columns)

    @property
    def intercept(self) -> bool:
        return self.design.intercept

    @cached_property
    def names(self) -> list[str]:
        """The name of each column, the responses last."""
        return [column.name for column in self.columns] + [
            response.name for response in self.design.responses
        ]

    @cached_property
    def stats(self) -> ColumnStats:
        """The counts, means and ranges. Under pairwise deletion the count is the least of any pair."""
        data = self.data
        if isinstance(data, Sums):
            return data.stats
        if data.cases.min() <= 1:
            pair = {self.names[i] for i in np.unravel_index(data.cases.argmin(), data.cases.shape)}
            raise ModelError(f"pairwise deletion leaves fewer than two cases with {listed(sorted(pair))}.")
        mean = data.mean.diagonal()
        totals = (self.moments.counts.used, float(data.cases.min()), float(data.weight.min()))
        return ColumnStats(*totals, mean, np.zeros_like(mean), data.minimum, data.maximum)

    @property
    def cases(self) -> float:
        """n, the sum of the case weights."""
        return self.stats.cases

    @cached_property
    def centre(self) -> Floats:
        """What the cross-products are taken about: the means, or 0 without an intercept."""
        return self.stats.mean if self.intercept else np.zeros(len(self.names))

    @cached_property
    def factor(self) -> Floats | None:
        """F with FᵀF = `cross_products`. Pairwise deletion has none."""
        if not isinstance(self.data, Sums):
            return None
        if self.intercept:
            return self.data.factor
        return np.vstack([math.sqrt(self.stats.weight) * self.stats.mean, self.data.factor])

    @cached_property
    def cross_products(self) -> Floats:
        """The weighted cross-products of all the columns, about `centre`."""
        if self.factor is not None:
            return self.factor.T @ self.factor
        assert isinstance(self.data, Pairs)
        at, deviations = self.stats, self.data.deviations
        centred = np.nan_to_num(self.data.correlations) * np.outer(deviations, deviations) * (at.cases - 1)
        return centred if self.intercept else centred + at.weight * np.outer(at.mean, at.mean)

    @cached_property
    def squares(self) -> Floats:
        """Each column's sum of squares about `centre`."""
        return (
            self.cross_products.diagonal()
            if self.factor is None
            else np.einsum("ij,ij->j", self.factor, self.factor)
        )

    @cached_property
    def sizes(self) -> Floats:
        """Uncentred norms, to which the rounding of the input is proportional."""
        return np.sqrt(self.squares + self.stats.weight * self.centre**2)

    def factor_of(self, positions: Sequence[int]) -> Floats:
        """F such that FᵀF is the cross-products of these columns, under pairwise deletion too."""
        if self.factor is not None:
            return self.factor[:, positions]
        matrix = self.cross_products[np.ix_(positions, positions)]
        if not is_safe(matrix, matrix.diagonal(), least=-1e-10):
            raise ModelError(
                f"the pairwise correlations of {listed(self.names[j] for j in positions)} contradict one "
                'another: the matrix is not positive semi-definite. Use missing="listwise", or fewer terms.'
            )
        return factor_of(matrix, matrix.diagonal())

    @cached_property
    def positions(self) -> dict[Term, list[int]]:
        """The positions of each term's columns."""
        positions: dict[Term, list[int]] = {term: [] for term in self.design.terms}
        for position, column in enumerate(self.columns):
            positions[column.term].append(position)
        return positions

    def columns_of(self, terms: Iterable[Term]) -> list[int]:
        """The positions of these terms' columns, in ascending order."""
        return sorted(position for term in terms for position in self.positions[term])

    @cached_property
    def units(self) -> list[Unit]:
        """The design's groups, and its terms that are in no group."""
        group_of = {term: name for name, terms in self.design.groups.items() for term in terms}
        members: dict[str, list[Term]] = {}
        for term in self.design.terms:
            members.setdefault(group_of.get(term, self.design.term_names[term]), []).append(term)
        return [Unit(name, tuple(terms), tuple(self.columns_of(terms))) for name, terms in members.items()]

    def units_of(self, terms: Iterable[Term]) -> list[int]:
        """The positions among `units` of those that hold the terms, in the terms' order."""
        unit_of = {term: index for index, unit in enumerate(self.units) for term in unit.terms}
        return list(dict.fromkeys(unit_of[term] for term in terms))

    @cached_property
    def margins(self) -> list[frozenset[int]]:
        """For each unit, the units that it contains."""
        return [
            frozenset(index for index, other in enumerate(self.units) if unit.contains(other))
            if any(len(term.variables) > 1 for term in unit.terms)
            else frozenset()
            for unit in self.units
        ]

    @cached_property
    def prerequisites(self) -> list[frozenset[int]]:
        """For each unit, those that must enter before it and leave after it."""
        if not self.design.hierarchy:
            return [frozenset()] * len(self.units)
        for index, needed in enumerate(self.margins):
            if any(index in self.margins[other] for other in needed):
                raise ModelError(
                    f"the group {quoted(self.units[index].name)} and another each hold an interaction of the "
                    "other's terms, so neither can enter first. Regroup them, or pass hierarchy=False."
                )
        return self.margins
