"""Assembles the groups that a database summed into the totals that streaming would have given."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigreg.errors import BigregError
from bigreg.formula.design import ColumnKey, Level, Variable
from bigreg.moments.block import Layout, gap_key
from bigreg.moments.identities import identities
from bigreg.moments.pairs import Pairs
from bigreg.moments.pushdown.query import Group
from bigreg.moments.reducer import FoldSums
from bigreg.moments.sums import ColumnStats, Sums
from bigreg.numerics.arrays import Floats
from bigreg.numerics.double_double import two_sum
from bigreg.numerics.factors import factor_of, scaled_eigenvalues
from bigreg.passes.plan import Plan
from bigreg.passes.rows import Counts
from bigreg.passes.rules import MAX_FOLDS


class UnusableRows(BigregError):
    """Some row is at fault, and only streaming can say which."""


class Assembly:
    """Turns the rows of a `SumQuery` into moments, by the plan's rules for missing values and folds."""

    def __init__(self, plan: Plan, shift: Floats) -> None:
        self._plan, self._shift = plan, shift
        self._layout = Layout(plan.design)
        self._position = {key: j + 1 for j, key in enumerate(plan.design.products)} | {"": 0}
        self.error = 0.0
        """About the relative error that rounding in the sums may cause in an estimate."""

        self.is_singular = False
        """Whether a combination of columns was no more than rounding, and was taken as 0."""

    def totals(self, groups: Sequence[Group]) -> FoldSums:
        """The sums of all the groups. It raises UnusableRows if a chosen row has a value that is unusable."""
        chosen = [group for group in groups if group.chosen]
        fitted = self._complete(chosen)
        if not all(group.usable for group in chosen):
            raise UnusableRows
        counts = self._counts(groups, chosen, fitted)
        if self._plan.rules.missing == "pairwise":
            return FoldSums(counts, {}, self._pairs(fitted) if fitted else None, None)
        folds = {fold: self._sums(members) for fold, members in self._folds(fitted).items()}
        rest = [group for group in groups if not group.chosen]
        if not self._plan.keep_holdout or not all(group.usable for group in rest):
            return FoldSums(counts, folds, None, None)
        held_out = self._complete(rest)
        return FoldSums(counts, folds, None, self._sums(held_out) if held_out else Sums.empty())

    def _complete(self, groups: Sequence[Group]) -> list[Group]:
        factors = self._plan.design.categoricals
        return [g for g in groups if g.summed and all(g.levels[key] is not None for key in factors)]

    def _counts(self, groups: Sequence[Group], chosen: Sequence[Group], fitted: Sequence[Group]) -> Counts:
        design = self._plan.design
        missing: Counter[str] = Counter()
        for j, part in enumerate(design.products.values()):
            missing[part.name] = sum(int(group.missing[j]) for group in chosen)
        for key, factor in design.categoricals.items():
            missing[factor.name] = sum(group.weighted for group in chosen if group.levels[key] is None)
        return Counts(
            read=sum(group.read for group in groups),
            used=sum(group.summed for group in fitted),
            held_out=sum(group.read for group in groups if not group.chosen),
            weightless=sum(group.read - group.weighted for group in chosen),
            missing=dict(+missing),
            log_weight=sum(group.log_weight for group in fitted),
        )

    def _folds(self, fitted: Sequence[Group]) -> dict[Level | None, list[Group]]:
        column = self._plan.rules.folds
        folds: dict[Level | None, list[Group]] = defaultdict(list)
        for group in fitted:
            folds[group.levels[column.key] if isinstance(column, Variable) else None].append(group)
        if column is not None and (None in folds or len(folds) > MAX_FOLDS):
            raise UnusableRows
        return folds

    def _members(self, group: Group) -> dict[ColumnKey, Floats]:
        """Each cell that is not 0 in the group, as a combination of 1 and the shifted parts."""
        unit = np.eye(len(self._position))
        members = {column_key: unit[self._position[column_key.product]] for column_key in self._layout.dense}
        for column_set in self._plan.design.column_sets:
            if column_set.categoricals:
                j = self._position[column_set.product]
                levels: Any = tuple((key, group.levels[key]) for key in column_set.categoricals)
                column_key = ColumnKey(column_set.product, levels)
                members[column_key] = unit[j] + self._shift[j - 1] * unit[0] if j else unit[0]
        return members | {gap_key(self._layout.dense[j].product): unit[0] for j in np.flatnonzero(group.gaps)}

    def _sums(self, groups: Sequence[Group]) -> Sums:
        memberships = [self._members(group) for group in groups]
        column_keys = tuple(dict.fromkeys(column_key for members in memberships for column_key in members))
        self._layout.check_width(column_keys)
        index, width = {column_key: i for i, column_key in enumerate(column_keys)}, len(self._layout.dense)
        raw, totals, squares = (
            np.zeros((len(column_keys), len(column_keys))),
            np.zeros(len(column_keys)),
            np.zeros(len(column_keys)),
        )
        for group, members in zip(groups, memberships, strict=True):
            at, mapping = [index[column_key] for column_key in members], np.array(list(members.values()))
            raw[np.ix_(at, at)] += mapping @ group.products @ mapping.T
            totals[at] += mapping @ group.products[0]
            squares[at] += (np.abs(mapping) @ np.sqrt(group.products.diagonal())) ** 2
        weight, rows = sum(group.products[0, 0] for group in groups), sum(group.summed for group in groups)
        offset = totals / weight
        factor = self._factor(column_keys, raw - np.outer(totals, offset), squares, rows)
        origin = np.pad(self._shift[:width], (0, len(column_keys) - width))
        for j, column_key in enumerate(self._layout.dense):
            # A gap was summed as the shift, and mean substitution expects 0 there.
            if (gap := index.get(gap_key(column_key.product))) is not None:
                factor[:, j] -= origin[j] * factor[:, gap]
                offset[j] -= origin[j] * offset[gap]
        minimum, maximum = np.zeros(len(column_keys)), np.ones(len(column_keys))
        minimum[:width], maximum[:width] = (extreme[:width] for extreme in ranges(groups))
        cases = sum(group.cases for group in groups)
        return Sums(
            column_keys,
            ColumnStats(rows, cases, float(weight), *two_sum(origin, offset), minimum, maximum),
            factor,
        )

    def _factor(
        self, column_keys: tuple[ColumnKey, ...], products: Floats, squares: Floats, rows: int
    ) -> Floats:
        known, noise = identities(column_keys), 100 * _rounding(rows)
        values = scaled_eigenvalues(products, squares, known)
        self.error = max(self.error, _rounding(rows) / values[values > noise].min(initial=1))
        self.is_singular |= bool(values[0] <= noise)
        return factor_of(products, squares, known, noise)

    def _pairs(self, groups: Sequence[Group]) -> Pairs:
        cases, weight, totals, raw_squares, raw = np.zeros((5, len(self._shift), len(self._shift)))
        for group in groups:
            both = np.outer(~group.gaps, ~group.gaps)
            cases += group.cases * both
            weight += group.products[0, 0] * both
            totals += group.products[0, 1:, None] * both
            raw_squares += group.products.diagonal()[1:, None] * both
            raw += group.products[1:, 1:]
        offset = np.divide(totals, weight, out=np.zeros_like(totals), where=weight > 0)
        squares = np.maximum(raw_squares - totals * offset, 0)
        varying, rounding = raw_squares > 0, _rounding(sum(group.summed for group in groups))
        self.error = rounding / max(
            float(np.min(squares[varying] / raw_squares[varying], initial=1)), rounding
        )
        mean, products = self._shift[:, None] + offset, raw - totals * offset.T
        return Pairs(self._layout.dense, *ranges(groups), cases, weight, mean, squares, products)


def _rounding(rows: int) -> float:
    """The relative error of a plain running sum, which is how databases add."""
    return 1e-16 * (1 + math.sqrt(rows) / 3)


def ranges(groups: Sequence[Group]) -> tuple[Floats, Floats]:
    """The least and the greatest value of each column, over all the groups."""
    return np.min([group.minimum for group in groups], axis=0), np.max(
        [group.maximum for group in groups], axis=0
    )
