"""The rows of a batch as a design sees them, and which of them are fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from bigreg.design.rows import Rows, Table
from bigreg.design.values import Codes, codes_of, key_values, numbers_of, truth_of
from bigreg.errors import DataError, quoted
from bigreg.formula.design import Design, Variable
from bigreg.formula.evaluate import Bases
from bigreg.numerics.arrays import Floats, Indices, Mask
from bigreg.passes.folds import hashed_folds
from bigreg.passes.rules import RowRules, columns_read

LARGEST = 1e100
"""Beyond this, and below its inverse, products of sums of squares leave the range of a float."""


@dataclass(frozen=True)
class Counts:
    """How many rows were read, and how many of them were used, held out or dropped."""

    read: int = 0
    used: int = 0
    held_out: int = 0
    weightless: int = 0
    missing: Mapping[str, int] = field(default_factory=dict)
    """By the name of a variable or product, among rows that would otherwise be fitted."""

    log_weight: float = field(default=0.0, compare=False)
    """The sum over the used cases of the regression weight's logarithm, which a likelihood needs, or NaN."""

    @property
    def incomplete(self) -> int:
        """The number of rows dropped for a missing value."""
        return self.read - self.used - self.held_out - self.weightless

    def __add__(self, other: Counts) -> Counts:
        missing = dict(Counter(self.missing) + Counter(other.missing)) if other.missing else self.missing
        return Counts(
            self.read + other.read,
            self.used + other.used,
            self.held_out + other.held_out,
            self.weightless + other.weightless,
            missing,
            self.log_weight + other.log_weight,
        )


class UsedRows(NamedTuple):
    """The rows of a run that go into a fit, with the range of each product."""

    rows: Rows
    minimum: Floats
    maximum: Floats
    gaps: Indices
    """The products that still have missing values, as they may unless deletion is listwise."""


class RowReader:
    """Turns batches into `Rows`, and applies the rules that say which of them are fitted."""

    def __init__(self, design: Design, rules: RowRules, condition: Variable | None) -> None:
        self.design = design
        self.rules = rules
        self.condition = condition
        self.columns = columns_read(*design.variables, *design.keys.values(), *rules.variables, condition)
        self._positions = {key: position for position, key in enumerate(design.products)}
        self._names = [product.name for product in design.products.values()]

    def read(self, batch: pl.DataFrame, start: int) -> Rows:
        """The batch as arrays. `start` is the number of its first row."""
        case, reg = self.rules.case_weight, self.rules.reg_weight
        bases: Bases = {}
        return Rows(
            range(start, start + batch.height),
            self._positions,
            [numbers_of(product.nodes[0], batch, bases) for product in self.design.products.values()],
            {
                key: codes_of(categorical.nodes[0], batch)
                for key, categorical in self.design.categoricals.items()
            },
            numbers_of(case.nodes[0], batch) if case else None,
            numbers_of(reg.nodes[0], batch) if reg else None,
            truth_of(self.condition.nodes[0], batch) if self.condition else None,
            self._folds(batch, start),
            batch,
            {name: key_values(key.nodes[0], batch) for name, key in self.design.keys.items()},
        )

    def _folds(self, batch: pl.DataFrame, start: int) -> Codes | None:
        folds = self.rules.folds
        if isinstance(folds, int):
            return Codes(hashed_folds(start, batch.height, folds, self.rules.seed), list(range(folds)))
        return codes_of(folds.nodes[0], batch) if folds else None

    def fitted(self, rows: Rows) -> tuple[UsedRows | None, Counts]:
        """The rows to fit, if there are any, and what became of the others. Refuses an infinite value."""
        minimum, maximum = _extremes(rows.products)
        gaps = np.flatnonzero(np.isnan(minimum))
        keep, counts = self.mask(rows, gaps)
        if not counts.used:
            return None, counts
        if keep is not None:
            rows = rows.take(np.flatnonzero(keep))
        if keep is not None or len(gaps):
            minimum, maximum = _extremes(rows.products)
            gaps = np.flatnonzero(np.isnan(minimum))
            for j in gaps.tolist():
                minimum[j] = np.fmin.reduce(rows.products[j], initial=np.inf)
                maximum[j] = np.fmax.reduce(rows.products[j], initial=-np.inf)
        if minimum.min(initial=0) < -LARGEST or maximum.max(initial=0) > LARGEST:
            raise self._out_of_range(rows, int(np.argmax((minimum < -LARGEST) | (maximum > LARGEST))))
        return UsedRows(rows, minimum, maximum, gaps), counts

    def complete(self, rows: Rows) -> Rows:
        """The rows to fit, for a pass that needs no counts and leaves the refusals to another."""
        gaps = [j for j, values in enumerate(rows.products) if np.isnan(values.min())]
        keep, _ = self.mask(rows, np.array(gaps, np.intp))
        return rows if keep is None else rows.take(np.flatnonzero(keep))

    def mask(self, rows: Rows, gaps: Indices) -> tuple[Mask | None, Counts]:
        """Which rows are fitted, or None for all. `gaps` lists the products that hold a NaN."""
        keep = rows.chosen
        chosen = _count(keep, rows.size)
        for option, weight in (("case_weight", rows.case_weight), ("reg_weight", rows.reg_weight)):
            if weight is not None and not (weight.min() >= 1 / LARGEST and weight.max() <= LARGEST):
                self._check_weight(option, weight, rows)
                keep = _both(keep, weight > 0)
        if trials := self.design.roles.get("trials"):
            keep = _both(keep, rows.product(trials.key) != 0)
        weighted = _count(keep, rows.size)
        holes = [(self._names[j], np.isnan(rows.products[j])) for j in gaps]
        holes += [(self.design.categoricals[key].name, codes.index < 0) for key, codes in rows.codes.items()]
        for name, values in (rows.keys or {}).items():
            if values.has_nulls():
                holes.append((self.design.keys[name].name, values.is_null().to_numpy()))
        missing = {name: lost for name, hole in holes if (lost := int(np.count_nonzero(_both(keep, hole))))}
        if missing and self.rules.missing == "listwise":
            keep = _both(keep, ~np.logical_or.reduce([hole for _, hole in holes]))
        used = _count(keep, rows.size)
        counts = Counts(rows.size, used, rows.size - chosen, chosen - weighted, missing)
        return None if used == rows.size else keep, counts

    def _check_weight(self, option: str, weight: Floats, rows: Rows) -> None:
        bad = _both(rows.chosen, (weight > LARGEST) | ((weight < 1 / LARGEST) & (weight != 0)))
        if bad.any():
            at = int(bad.argmax())
            kind = "negative" if weight[at] < 0 else "infinite" if weight[at] == np.inf else "out of range"
            raise DataError(
                f"{option} {quoted(getattr(self.rules, option).name)} is {kind} ({weight[at]:g}) at row "
                f"{rows.numbers[at]:,}, counted from 0. Correct it, or leave such rows out with fit_on=."
            )

    def _out_of_range(self, rows: Rows, product: int) -> DataError:
        at = int(np.argmax(np.abs(rows.products[product]) > LARGEST))
        value, name = rows.products[product][at], quoted(self._names[product])
        where = f"at row {rows.numbers[at]:,}, counted from 0"
        if np.isfinite(value):
            return DataError(f"{name} is {value:g} {where}; the limit is {LARGEST:g}. Rescale it.")
        return DataError(
            f"{name} is infinite or undefined {where}. Correct it, or leave such rows out with fit_on=."
        )


def _extremes(table: Table) -> tuple[Floats, Floats]:
    """NaN for a column that holds one, so this also finds the missing values."""
    if isinstance(table, np.ndarray):
        return table.min(axis=1), table.max(axis=1)
    pairs = np.array([(column.min(), column.max()) for column in table]).reshape(-1, 2)
    return pairs[:, 0], pairs[:, 1]


def _both(keep: Mask | None, other: Mask) -> Mask:
    return other if keep is None else keep & other


def _count(keep: Mask | None, size: int) -> int:
    return size if keep is None else int(np.count_nonzero(keep))
