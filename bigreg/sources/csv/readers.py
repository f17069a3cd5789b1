"""What reads one column over a pass, and the readers of text and of true and false."""

from abc import ABC, abstractmethod
from dataclasses import replace

import polars as pl

from bigreg.errors import listed, quoted
from bigreg.sources.csv.marks import NUMBER_LIKE
from bigreg.sources.csv.missing import AMONG_TEXT, nulled, present
from bigreg.sources.csv.table import Cells, Plain, Table

TRUTHS = {"true": True, "false": False}


class Reader(ABC):
    """Turns the text of one column into values, block by block, over one pass."""

    dtype: pl.DataType

    plain: Plain | None = None
    """How Polars may parse the next block straight to numbers. Else `read` is given text."""

    def start(self, table: Table) -> None:
        """Forget how the file before this one was written."""
        self.plain = None

    @abstractmethod
    def read(self, cells: Cells) -> pl.Series:
        """The values of one block. A value that does not fit is a DataError that gives its line."""


class BooleanReader(Reader):
    """Reads true and false, in any case."""

    dtype = pl.Boolean()

    def read(self, cells: Cells) -> pl.Series:
        words = present(cells.values, cells.table.options).str.to_lowercase()
        if (misfits := ~words.is_in(list(TRUTHS))).any():
            raise cells.misfit(misfits, "true or false")
        return words == "true"


class VerbatimReader(Reader):
    """Gives each field exactly as the file spells it, less the quotes around it."""

    dtype = pl.String()

    def read(self, cells: Cells) -> pl.Series:
        return cells.values


class PassedOnReader(Reader):
    """Reads text that output only repeats. It is trimmed, but NA and the like stay text."""

    dtype = pl.String()

    def read(self, cells: Cells) -> pl.Series:
        trimmed = cells.values.str.strip_chars()
        return nulled(trimmed, trimmed.is_in(["", *(cells.table.options.null_values or ())]))


class TextReader(Reader):
    """Reads text for a model, and refuses a column that proves to be mostly numbers."""

    dtype = pl.String()

    def __init__(self, *, is_stated: bool) -> None:
        self._is_stated = is_stated
        self._numbers = self._words = 0
        self._first_word: Cells | None = None

    def read(self, cells: Cells) -> pl.Series:
        values, stated_nulls = cells.values, cells.table.options.null_values
        # A factor has few levels, so look at those rather than at every row.
        levels = values.unique().drop_nulls()
        if ((trimmed := levels.str.strip_chars()) != levels).any():
            values, levels = values.str.strip_chars(), trimmed
        is_missing = levels.is_in(["", *(AMONG_TEXT if stated_nulls is None else stated_nulls)])
        if is_missing.any():
            spellings = levels.filter(is_missing).to_list()
            values = nulled(values, values.is_in(spellings))
            if stated_nulls is None and (words := sorted(set(spellings) - {""})):
                cells.table.note(
                    f"In the text column {quoted(cells.name)}, {listed(words)} was read as missing. "
                    "To keep it as a level, use null_values=[]."
                )
        if not self._is_stated:
            self._require_mostly_words(replace(cells, values=values), levels)
        return values

    def _require_mostly_words(self, cells: Cells, levels: pl.Series) -> None:
        values = cells.values
        numeric = levels.filter(levels.str.contains(NUMBER_LIKE))
        is_word = ~values.is_in(numeric.implode()) if len(numeric) else values.is_not_null()
        words = int(is_word.sum())
        self._words += words
        self._numbers += values.count() - words
        if self._first_word is None and words:
            row = is_word.arg_true()[0]
            self._first_word = replace(cells, values=pl.Series([values[row]]), lines=cells.lines[[row]])
        if self._first_word is not None and self._numbers > self._words:
            raise self._first_word.misfit(pl.Series([True]), "numeric")
