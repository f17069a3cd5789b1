"""Proof that a later pass saw the rows that were fitted: their count, their means and a checksum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigreg.errors import DataError, printable, quoted
from bigreg.formula.design import ColumnKey
from bigreg.moments.accumulation import Accumulation
from bigreg.scoring.predictor import Predictor
from bigreg.scoring.variables import RowVariables


class Seen(NamedTuple):
    """The counts and sums of the rows that a later pass has read so far."""

    read: int = 0
    used: int = 0
    sums: Any = 0.0
    """Weighted sums of each predictor about its centre, and of the response about its mean."""

    squares: float = 0.0


@dataclass(frozen=True, eq=False)
class Audit:
    """The reducer that checks a later pass against the count, the means and the checksum of the fit."""

    moments: Accumulation
    predictor: Predictor
    source_name: str
    own: bool
    """Whether this is the fit's own source, which must still have as many rows."""

    whole: bool
    """Whether another source must have all the fitted rows, and not only some."""

    y_mean: float
    in_order = False

    def empty(self) -> Seen:
        return Seen()

    def add(self, seen: Seen, variables: RowVariables, /) -> Seen:
        weight, counted, checksum = variables.rows.weight, variables.counted, self.predictor.checksum
        weights = counted.astype(np.float64) if weight is None else np.where(counted, weight, 0.0)
        y = np.zeros_like(weights) if self.predictor.coding.outcomes else variables["y"] - self.y_mean
        predictors = variables.block.sums(weights)[self.predictor.coding.design.intercept :]
        sums = np.append(predictors, (y if variables.all_fitted else np.nan_to_num(y)) @ weights)
        values = variables.on_fitted(variables[checksum.variable]) if checksum else weights
        own = Seen(
            variables.rows.size, int(np.count_nonzero(counted)), sums, float((values * weights) @ values)
        )
        return self.merge(seen, own)

    def merge(self, seen: Seen, other: Seen, /) -> Seen:
        return Seen._make(a + b for a, b in zip(seen, other, strict=True))

    def verify(self, seen: Seen, /) -> None:
        if seen.used < self.moments.counts.used and not self.own and not self.whole:
            return
        if difference := self._difference(seen):
            advice = "Fit again." if self.own else "For new rows, pass held_out=True."
            raise DataError(
                f"{self.source_name} is not the data that were fitted: {printable(difference)}. {advice}"
            )

    def _difference(self, seen: Seen) -> str | None:
        counts, coding, checksum = self.moments.counts, self.predictor.coding, self.predictor.checksum
        if self.own and seen.read != counts.read:
            return f"it has {seen.read:,} rows, and had {counts.read:,}"
        if seen.used != counts.used:
            return f"it has {seen.used:,} rows to fit, and the fit had {counts.used:,}"
        columns = [*coding.columns, ColumnKey(coding.design.responses[0].key)]
        weight, mean, spread = self.moments.marginals(columns)
        offset = mean - np.append(coding.centre, self.y_mean)
        slack = 1e-9 * np.hypot(spread, offset) + 1e-13 * np.abs(mean)
        if (moved := ~(np.abs(seen.sums / weight - offset) <= slack)).any():
            return f"the mean of {quoted(self._name(columns[int(moved.argmax())]))} is not what it was"
        if checksum and not abs(math.sqrt(seen.squares) - checksum.norm) <= checksum.slack:
            return f"{checksum.description} is not what it was"
        return None

    def _name(self, column: ColumnKey) -> str:
        design = self.predictor.coding.design
        names = [design.products[column.product].name] if column.product else []
        return ":".join(
            [*names, *(f"{design.categoricals[key].name}[{level}]" for key, level in column.levels)]
        )
