"""A seeded sample of the fitted rows, drawn from all of them, as the head of a sorted file is none."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bigreg.design.rows import Rows
from bigreg.numerics.arrays import Indices
from bigreg.passes.folds import lots
from bigreg.passes.rows import RowReader

MOST_ROWS = 200_000
MOST_VALUES = 4_500_000
_MOST_PARTS = 200

_Part = tuple[NDArray[np.uint64], Indices, pl.DataFrame]


@dataclass
class Drawn:
    """The rows that have drawn the lowest lots so far: their lots, their numbers and their columns."""

    parts: list[_Part] = field(default_factory=list)
    limit: np.uint64 = np.uint64(2**64 - 1)  # noqa: RUF009


@dataclass(frozen=True)
class Sample:
    """The reducer that keeps a simple random sample of the fitted rows, or all if they are few."""

    reader: RowReader
    seed: int = 0
    in_order = False

    @property
    def size(self) -> int:
        """The most rows that it keeps."""
        return min(MOST_ROWS, max(MOST_VALUES // max(len(self.reader.design.products), 1), 20_000))

    def empty(self) -> Drawn:
        return Drawn()

    def add(self, drawn: Drawn, rows: Rows, /) -> Drawn:
        first, batch = rows.numbers[0], rows.batch
        assert batch is not None
        own = lots(first, rows.size, self.seed)
        if len(hopeful := np.flatnonzero(own <= drawn.limit)):
            kept = self.reader.complete(rows if len(hopeful) == rows.size else rows.take(hopeful)).numbers
            places = np.asarray(kept, np.intp) - first
            drawn.parts.append((own[places], places + first, _copied(batch[places])))
        return self._thinned(drawn, 5 * self.size // 4)

    def merge(self, drawn: Drawn, other: Drawn, /) -> Drawn:
        return self._thinned(Drawn(drawn.parts + other.parts, min(drawn.limit, other.limit)), self.size)

    def rows(self, drawn: Drawn) -> Rows:
        """The sample, in the order of the source. There must be a fitted row."""
        _, numbers, frame = _joined(self._thinned(drawn, self.size).parts)
        order = np.argsort(numbers, kind="stable")
        return self.reader.read(frame[order].rechunk(), 0)._replace(numbers=numbers[order])

    def _thinned(self, drawn: Drawn, most: int) -> Drawn:
        if sum(len(numbers) for _, numbers, _ in drawn.parts) <= most:
            return drawn
        limit = np.partition(np.concatenate([own for own, *_ in drawn.parts]), self.size - 1)[self.size - 1]
        # Part by part, so that the rows are never held twice.
        for j, (own, numbers, frame) in enumerate(drawn.parts):
            kept = np.flatnonzero(own <= limit)
            drawn.parts[j] = own[kept], numbers[kept], frame[kept]
        parts = [part for part in drawn.parts if len(part[0])]
        return Drawn(parts if len(parts) < _MOST_PARTS else [_joined(parts)], limit)


def _joined(parts: list[_Part]) -> _Part:
    own, numbers, frames = zip(*parts, strict=True)
    return np.concatenate(own), np.concatenate(numbers), pl.concat(frames)


def _copied(frame: pl.DataFrame) -> pl.DataFrame:
    """Picked text still points into its batch, and would keep all of that alive."""
    return pl.DataFrame({c.name: c + "" if c.dtype == pl.String else c for c in frame})
