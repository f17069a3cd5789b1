"""CSV files as a source of rows."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, Self

import polars as pl

from bigreg.errors import DataError, listed, quoted, suggestion
from bigreg.options import checked
from bigreg.sources.ahead import read_ahead
from bigreg.sources.base import Source, batch_rows
from bigreg.sources.csv.codes import CodeReader
from bigreg.sources.csv.decoding import is_compressed
from bigreg.sources.csv.inference import TypeScan, apparent_type, reader_for
from bigreg.sources.csv.options import CsvOptions, stated_nulls, stated_types
from bigreg.sources.csv.parsing import typed_blocks
from bigreg.sources.csv.readers import PassedOnReader, Reader, VerbatimReader
from bigreg.sources.csv.table import Table
from bigreg.sources.csv.units import unit_of, unit_warning
from bigreg.sources.hive import partition_columns, partition_texts
from bigreg.sources.names import DELIMITED
from bigreg.sources.notes import Notes
from bigreg.sources.paths import Paths, find_files
from bigreg.sources.storage import File, StorageOptions

SUFFIXES = (*DELIMITED, ".txt")
SAMPLE_ROWS = 5000
SAMPLE_FILES = 10
SUMMED_COLUMNS = 4
"""So many columns are summed in passing, to notice a closing row of totals."""


@checked
def csv(
    path: Paths,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    has_header: bool | None = None,
    null_values: str | Sequence[str] | None = None,
    types: Mapping[str, Any] | None = None,
    storage_options: StorageOptions | None = None,
) -> Source:
    """A CSV file, glob, folder or list of them. Whatever is not stated here is detected.

    Args:
        path: The file, glob, folder or list, on disk or at an s3:// address.
        separator: The character between fields. A space stands for any run of spaces.
        decimal: The decimal mark, "." or ",".
        thousands: The mark between groups of digits.
        encoding: Any name that Python knows, such as "cp1250".
        skip_rows: The number of lines above the header.
        has_header: False calls the columns column_1, column_2 and so on. True takes even numbers as names.
        null_values: More spellings of a missing value. In text columns they replace the usual ones.
        types: `float`, `int`, `str` or `bool` for some columns, as in `{"zip": str}`.
        storage_options: The keys, region and endpoint for an s3:// path.

    Returns:
        A source, to pass to any verb in place of the path.

    Example:
        >>> import bigreg as br
        >>> trees = br.csv("data/trees.csv", separator=",", null_values=["-99"])
        >>> br.fit(trees, "volume ~ girth").stats.rows_used
        31
    """
    options = CsvOptions(
        separator=separator,
        decimal=decimal,
        thousands=thousands,
        encoding=encoding,
        skip_rows=skip_rows,
        has_header=has_header,
        null_values=stated_nulls(null_values),
        types=stated_types(types),
    )
    return CsvSource(find_files(path, SUFFIXES, storage_options), options)


class CsvSource(Source):
    """Files of delimited text. Types are assumed from the first rows, and later values held to them."""

    def __init__(self, files: Sequence[File], options: CsvOptions | None = None) -> None:
        self.files = tuple(files)
        self.name = files[0].name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
        self._options = options or CsvOptions()
        # Copies share the notes, since a pass over any of them may add one.
        self._notes = Notes()
        self._known_sums: dict[Hashable, list[bool]] = {}
        self._text_samples: dict[str, pl.Series] = {}
        self._used: frozenset[str] = frozenset()
        self._codes: frozenset[str] = frozenset()
        self._bytes_per_row = 0.0
        self._types = self._apparent_types()
        """For fitting. Null marks a column that has been blank so far."""
        self._lossless: dict[str, pl.DataType] = {}
        self._stated = frozenset(self._options.types)
        self._resolved = self._stated
        self._verbatim: frozenset[str] = frozenset()
        partitions = partition_columns(files)
        self._partitions = {c.name: c.alias("") for c in partitions if c.name not in self._types}

    @property
    def schema(self) -> pl.Schema:
        types = (
            self._types | self._lossless | {name: column.dtype for name, column in self._partitions.items()}
        )
        types |= dict.fromkeys(self._verbatim, pl.String())
        return pl.Schema({name: pl.Float64() if dtype == pl.Null else dtype for name, dtype in types.items()})

    @property
    def notes(self) -> Sequence[str]:
        return tuple(self._notes)

    def row_count(self) -> int | None:
        if not self._bytes_per_row or is_compressed(self.files[0]):
            return None
        return round(sum(file.size() for file in self.files) / self._bytes_per_row)

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        readers = {name: self._reader(name) for name in columns if name not in self._partitions}
        for frame in read_ahead(self._frames(columns, readers)):
            yield from frame.iter_slices(batch_rows(len(columns)))
        self._notes.issue_warnings()

    def with_categoricals(self, declared: Collection[str], assumed: Collection[str]) -> Source:
        for name in assumed:
            if name not in self._stated and (unit := self._unit(name)):
                self._notes.add_warning(unit_warning(name, unit, self._how_to_drop_unit(name)))
        self._notes.issue_warnings()
        return self._replaced(_codes=self._codes.union(declared))

    def _how_to_drop_unit(self, name: str) -> str:
        return f"use br.csv(path, types={{{quoted(name)}: float}})"

    def _unit(self, name: str) -> str | None:
        return unit_of(self._text_samples[name]) if name in self._text_samples else None

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Source:
        as_text = {name: pl.String() for name in text if name in self._types}
        types = self._types | as_text
        return self._replaced(
            _types=types | self._late_types([name for name in columns if types.get(name) == pl.Null]),
            _stated=self._stated.union(as_text),
            _resolved=self._resolved.union(columns, as_text),
            _used=self._used.union(columns),
            _verbatim=self._verbatim.difference(columns),
            # Lossless text would make a categorical of a numeric column with a typo in it.
            _lossless={
                name: dtype
                for name, dtype in self._lossless.items()
                if name not in as_text and not (name in columns and dtype == pl.String)
            },
            _partitions={
                name: column.cast(pl.String) if name in text else column
                for name, column in self._partitions.items()
            },
        )

    def verbatim(self, columns: Collection[str]) -> Self:
        spelt = {c.name: c.alias("") for c in partition_texts(self.files) if c.name in columns}
        return self._replaced(
            _verbatim=self._verbatim.union(name for name in columns if name in self._types),
            _partitions={name: spelt.get(name, column) for name, column in self._partitions.items()},
        )

    def with_lossless_types(self) -> Source:
        settled = {*self._lossless, *self._stated, *self._verbatim}
        surveys = {
            name: TypeScan(dtype, is_resolved=name in self._resolved)
            for name, dtype in self._types.items()
            if name not in settled and self._is_open(name, dtype)
        }
        for table in self._tables(surveys) if surveys else ():
            for _ in typed_blocks(table, surveys):
                pass
        text = {name: dtype for name, dtype in self._types.items() if dtype == pl.String}
        found = {name: survey.lossless_type() for name, survey in surveys.items()}
        return self._replaced(_lossless=text | self._lossless | found)

    def _is_open(self, name: str, dtype: pl.DataType) -> bool:
        """Whether the rest of the rows could change its type. A settled float may prove to be whole."""
        return dtype == pl.Float64 if name in self._resolved else dtype != pl.String

    def _table(self, file: File) -> Table:
        return Table(file, self._options, self._notes, self._known_sums)

    def _apparent_types(self) -> dict[str, pl.DataType]:
        samples: dict[str, list[pl.Series]] = {}
        rows = 0
        for index, file in enumerate(self.files[:SAMPLE_FILES]):
            table = self._table(file)
            if index == 0 and table.dialect.row_labels:
                self.index = [table.dialect.row_labels]
            for name, values in table.sample().items():
                if index == 0 or name in samples:
                    samples.setdefault(name, []).append(values)
            if block := table.first_block:
                self._bytes_per_row = len(block.data) / len(block.lines)
                rows += len(block.lines)
            if rows >= SAMPLE_ROWS:
                break
        stated = self._options.types
        for name in stated.keys() - samples.keys():
            raise DataError(f"types= names {quoted(name)}, not in {self.name}. {suggestion(name, samples)}")
        stride = max(1, rows // SAMPLE_ROWS)
        types = {}
        for name, parts in samples.items():
            sample = pl.concat(parts).gather_every(stride)
            types[name] = stated.get(name) or apparent_type(sample, self._options)
            if types[name] == pl.String or name in stated:
                self._text_samples[name] = sample
        return types

    def _late_types(self, blank: Sequence[str]) -> dict[str, pl.DataType]:
        """The types of columns that start blank, read only as far as their first values."""
        found: dict[str, pl.DataType] = {}
        blocks = ((table, block) for table in self._tables(blank) for block in table.blocks())
        for table, block in blocks if blank else ():
            for name, values in table.fields(
                block, [name for name in blank if name not in found], {}
            ).items():
                if (dtype := apparent_type(values, self._options)) != pl.Null:
                    found[name] = dtype
                    if dtype == pl.String:
                        self._text_samples[name] = values.drop_nulls().head(SAMPLE_ROWS).clone()
            if len(found) == len(set(blank)):
                break
        return {name: found.get(name, pl.Float64()) for name in blank}

    def _reader(self, name: str) -> Reader:
        if name in self._verbatim:
            return VerbatimReader()
        dtype = self._lossless.get(name, self._types[name])
        if self._lossless.get(name) == pl.String and name not in self._resolved:
            return PassedOnReader()
        is_stated = name in self._stated
        unit = self._unit(name) if is_stated and dtype.is_numeric() else None
        reader = reader_for(dtype, is_stated=is_stated or name in self._lossless, unit=unit)
        return CodeReader(reader) if name in self._codes and dtype.is_numeric() and not is_stated else reader

    def _tables(self, columns: Collection[str]) -> Iterator[Table]:
        for file in self.files:
            table = self._table(file)
            if lacking := [name for name in columns if name not in table.positions]:
                raise DataError(
                    f"{file.name} has no column {listed(lacking)}, which {self.files[0].name} had when it "
                    "was opened. Leave out the column or the file."
                )
            if repeated := sorted(table.dialect.repeated & self._used):
                raise DataError(
                    f"the header of {file.name} has more than one column named {listed(repeated)}. "
                    "Give each column its own name, or leave them out of the model."
                )
            if extra := [name for name in table.positions if name not in self._types]:
                self._notes.add(f"{listed(extra)} is in some files but not in the first, and was not read.")
            yield table

    def _frames(self, columns: Sequence[str], readers: Mapping[str, Reader]) -> Iterator[pl.DataFrame]:
        numeric = [name for name, reader in readers.items() if reader.dtype.is_numeric()]
        for index, table in enumerate(self._tables(readers)):
            rows, sums = 0, dict.fromkeys(numeric[:SUMMED_COLUMNS], 0.0)
            for height, read in typed_blocks(table, readers):
                rows += height
                sums = {
                    name: total + float(read[name].cast(pl.Float64).sum()) for name, total in sums.items()
                }
                read |= {
                    name: values.new_from_index(index, height) for name, values in self._partitions.items()
                }
                yield pl.DataFrame([read[name].alias(name) for name in columns])
            table.check_closing_row(sums, rows)
