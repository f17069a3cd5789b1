"""Numbers that a model takes as categories, where 1.1 and 1.10 may be meant as different codes."""

import polars as pl

from bigreg.errors import quoted
from bigreg.sources.csv.readers import Reader
from bigreg.sources.csv.table import Cells, Table

MOST_CODES = 100_000


class CodeReader(Reader):
    """Reads numbers through another reader, and warns if one file spells a number in two ways."""

    def __init__(self, numbers: Reader) -> None:
        self.dtype, self._numbers = numbers.dtype, numbers

    def start(self, table: Table) -> None:
        super().start(table)
        self._numbers.start(table)
        self._spellings: dict[float, str] = {}
        self._is_watching = True

    def read(self, cells: Cells) -> pl.Series:
        numbers = self._numbers.read(cells)
        # Whole numbers are parsed directly only where they have no leading zeros, so no spelling is lost.
        plain = self._numbers.plain
        self.plain = plain if plain and (plain.decimal is None or not self._is_watching) else None
        if self._is_watching:
            self._watch(cells, numbers)
        return numbers

    def _watch(self, cells: Cells, numbers: pl.Series) -> None:
        firsts = cells.values.arg_unique()
        for written, number in zip(cells.values.gather(firsts), numbers.gather(firsts), strict=True):
            spelling = str(written).strip()
            if number is not None and (other := self._spellings.setdefault(number, spelling)) != spelling:
                cells.table.notes.add_warning(
                    f"{quoted(other)} and {quoted(spelling)} in column {quoted(cells.name)} are one number, "
                    f"and so one level. If they are two codes, use br.csv(path, {cells.typed_as('str')})."
                )
                self._is_watching = False
                return
        self._is_watching = len(self._spellings) <= MOST_CODES
