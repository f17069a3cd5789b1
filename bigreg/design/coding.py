"""The frozen recipe by which rows become a model's design matrix, in fitting and in scoring alike."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigreg.design.block import DesignBlock, Packing
from bigreg.design.columns import observed_levels
from bigreg.design.rows import Rows
from bigreg.design.values import Codes, combine
from bigreg.errors import quoted
from bigreg.formula.design import ColumnKey, ColumnSet, Design, Level
from bigreg.numerics.arrays import Floats, Indices, Mask
from bigreg.numerics.kernels import Indicators

MOST_LAID_OUT = 8
"""A categorical with more dummies than this stays as codes."""

_NO_COLUMN, _UNKNOWN = -1, -2


class Aliases(NamedTuple):
    """The linear relations among the fitted rows' columns, which leave some of those without an estimate.

    A row has a prediction only if it obeys them too: if its product with `weights`, under a coding with the
    aliased columns put back, is between −1 and 1.
    """

    coding: Coding
    weights: Floats


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of a model's design matrix, after the intercept, and the levels that it knows."""

    design: Design
    """With the model's own terms alone."""

    columns: Sequence[ColumnKey]
    centre: Floats
    """What is taken from each column: its mean, or 0 in a model without an intercept."""

    seen: Sequence[ColumnKey]
    """Every column that the fitted rows had, reference levels too."""

    aliases: Aliases | None = None

    @property
    def size(self) -> int:
        """The number of columns of X."""
        return self.design.intercept + len(self.columns)

    @cached_property
    def column_sets(self) -> dict[ColumnSet, list[int]]:
        """For each set of columns that the terms need, those that are in X, as positions in `columns`."""
        sets: dict[ColumnSet, list[int]] = {p.column_set: [] for t in self.design.terms for p in t.pieces}
        for position, column in enumerate(self.columns):
            sets[column.column_set].append(position)
        return sets

    @cached_property
    def _as_codes(self) -> dict[ColumnSet, list[int]]:
        return {
            column_set: members
            for column_set, members in self.column_sets.items()
            if not column_set.product
            and MOST_LAID_OUT < len(members) == len({self.columns[j] for j in members})
        }

    @cached_property
    def _places(self) -> Indices:
        """Where each of `columns` stands in a block. Every set of codes ends in a spare, for no column."""
        places, coded = (
            np.zeros(len(self.columns), np.intp),
            [j for js in self._as_codes.values() for j in js],
        )
        dense = np.delete(np.arange(len(places)), coded)
        places[dense] = self.design.intercept + np.arange(len(dense))
        start = self.dense_width
        for members in self._as_codes.values():
            places[members] = start + np.arange(len(members))
            start += len(members) + 1
        return places

    @cached_property
    def dense_width(self) -> int:
        """How many columns of X a block lays out."""
        return self.size - sum(map(len, self._as_codes.values()))

    @cached_property
    def packing(self) -> Packing | None:
        """Where X's columns stand in a block that keeps categoricals as codes; None if it keeps none so."""
        if not self._as_codes:
            return None
        first, offsets = np.zeros(int(self.design.intercept), np.intp), self._places >= self.dense_width
        return Packing(
            np.append(first, self._places),
            np.append(first, self.centre * offsets),
            self.dense_width,
            self.size + len(self._as_codes),
        )

    @cached_property
    def _lookups(self) -> dict[ColumnSet, dict[tuple[Any, ...], int]]:
        """By set, the place in a block of each known combination of levels."""
        places = dict(zip(self.columns, self._places.tolist(), strict=True))
        lookups: dict[ColumnSet, dict[tuple[Any, ...], int]] = defaultdict(dict)
        for column in self.seen:
            lookups[column.column_set][tuple(level for _, level in column.levels)] = places.get(
                column, _NO_COLUMN
            )
        return dict(lookups)

    def block(self, rows: Rows, finite: bool = False) -> DesignBlock:
        """The design matrix of some rows. `finite` promises that no number is missing or infinite."""
        dense, complete = np.empty((self.dense_width, rows.size)), np.ones(rows.size, np.bool_)
        dense[: self.design.intercept] = 1
        indicators, unseen = [], None
        for column_set, members in self.column_sets.items():
            values = rows.product(column_set.product) if column_set.product else None
            if values is not None and not finite and not (defined := np.isfinite(values)).all():
                complete &= defined
                values = np.where(defined, values, np.nan)
            if not column_set.categoricals:
                assert values is not None
                for j in members:
                    np.subtract(values, self.centre[j], out=dense[self._places[j]])
                continue
            places, stranger = self._look_up(column_set, rows)
            complete &= places != _UNKNOWN
            unseen = unseen or stranger
            if column_set in self._as_codes:
                start = int(self._places[members[0]])
                index = np.where(places < 0, len(members), places - start)
                indicators.append(Indicators(start, len(members) + 1, index))
            else:
                self._lay_out(dense, column_set, places, values)
        whole = bool(complete.all())
        dense = dense if whole else np.nan_to_num(dense, copy=False)
        return DesignBlock(
            rows, self._response(rows), dense, indicators, self.packing, None if whole else complete, unseen
        )

    def estimable(self, rows: Rows) -> Mask | None:
        """Which rows the model can predict in spite of its aliased columns; None if it has none."""
        if not (aliases := self.aliases):
            return None
        with np.errstate(all="ignore"):
            return np.abs(aliases.coding.block(rows).times(aliases.weights)) <= 1

    @cached_property
    def outcomes(self) -> list[Level]:
        """The levels of a categorical response. A block's `y` is then each row's position among them."""
        response = self.design.responses[0]
        return observed_levels(self.design, self.seen)[response.key] if response.categorical else []

    def _response(self, rows: Rows) -> Floats:
        key = self.design.responses[0].key
        if not self.outcomes or key not in rows.codes:
            return rows.values_of(key)
        index, levels = rows.codes[key]
        places = {level: place for place, level in enumerate(self.outcomes)}
        return np.array([*(places.get(level, np.nan) for level in levels), np.nan])[index]

    def _look_up(self, column_set: ColumnSet, rows: Rows) -> tuple[Indices, str | None]:
        """Each row's place in a block, and the first combination of levels that is new."""
        codes = (rows.codes[key] for key in column_set.categoricals)
        index, combinations = combine([Codes(own + 1, [None, *levels]) for own, levels in codes])  # type: ignore[list-item]
        known = self._lookups[column_set]
        places = np.array([known.get(levels, _UNKNOWN) for levels in combinations], np.intp)
        strangers = (combinations[j] for j in np.flatnonzero(places == _UNKNOWN))
        names = (self.design.categoricals[key].name for key in column_set.categoricals)
        first = next((levels for levels in strangers if None not in levels), ())
        words = (
            f"the level {quoted(level)} of {quoted(name)}" for level, name in zip(first, names, strict=False)
        )
        return places[index], " with ".join(words) or None

    def _lay_out(self, dense: Floats, column_set: ColumnSet, places: Indices, values: Floats | None) -> None:
        known = self._lookups[column_set]
        for j in self.column_sets[column_set]:
            inside = places == known[tuple(level for _, level in self.columns[j].levels)]
            np.subtract(
                inside if values is None else inside * values, self.centre[j], out=dense[self._places[j]]
            )
