"""JSON, an object to a line."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from bigreg.errors import DataError, quoted, warn
from bigreg.sources.ahead import read_ahead
from bigreg.sources.base import Source, batch_rows, reading
from bigreg.sources.csv.decoding import text_chunks
from bigreg.sources.csv.units import unit_of, unit_warning
from bigreg.sources.hive import partition_columns
from bigreg.sources.json_values import NUMBERS, Kind, Verdict, as_text, converted, judge, kinds_of, tally
from bigreg.sources.storage import File

CHUNK_BYTES = 4 << 20
SAMPLE_ROWS = 5000


@dataclass(frozen=True)
class Chunk:
    """A run of whole lines of one file."""

    data: bytes
    first_line: int
    file: File
    file_index: int

    def objects(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each object with its line. Slower than Polars, but it keeps each value's type, and takes NaN."""
        for line, text in enumerate(self.data.split(b"\n"), self.first_line):
            if not text.strip():
                continue
            try:
                found = json.loads(text.decode())
            except (ValueError, RecursionError):
                found = None
            if not isinstance(found, dict):
                raise DataError(
                    f"line {line} of {self.file.name} is not a JSON object: {quoted(text.decode().strip())}. "
                    "Each line must hold one whole object."
                )
            yield line, found

    def parsed(self, schema: Mapping[str, pl.DataType] | None) -> pl.DataFrame | None:
        """The lines as Polars reads them, or None if it cannot."""
        try:
            return pl.read_ndjson(b"\n" + self.data, schema=schema, infer_schema_length=None)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return None


class NdjsonSource(Source):
    """Files of JSON lines. Any line may bring a new key or type, so the schema takes a read of its own."""

    def __init__(self, files: Sequence[File]) -> None:
        self.files = tuple(files)
        self.name = files[0].name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
        self._notes: dict[str, None] = {}
        self._text: frozenset[str] = frozenset()
        self._is_whole = False
        self._rows = 0
        self._verdicts = self._survey()
        self._partitions = {c.name: c for c in partition_columns(files) if c.name not in self._verdicts}

    @property
    def schema(self) -> pl.Schema:
        types = {name: found.dtype for name, found in (self._verdicts | self._partitions).items()}
        return pl.Schema(types | dict.fromkeys(self._text, pl.String()))

    @property
    def notes(self) -> Sequence[str]:
        return tuple(self._notes)

    def row_count(self) -> int:
        return self._rows

    def resolve_types(self, columns: Collection[str], text: Collection[str] = ()) -> Source:
        self._require_usable([name for name in columns if name not in text])
        return self._replaced(_text=self._text.union(name for name in text if name in self.schema))

    def with_categoricals(self, declared: Collection[str], assumed: Collection[str]) -> Source:
        texts = {name: pl.String() for name in assumed if name in self._verdicts}
        for sample in self._frame(next(self._chunks()), texts) if texts else ():
            if unit := unit_of(sample.head(SAMPLE_ROWS)):
                warn(unit_warning(sample.name, unit, "remove the unit, in the file or with Polars"))
        return self

    def with_lossless_types(self) -> Source:
        return self._replaced(_is_whole=True)

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        if not self._is_whole:
            self._require_usable(columns)
        schema = self.schema
        types = {name: schema[name] for name in columns}
        for frame in read_ahead(self._frame(chunk, types) for chunk in self._chunks()):
            yield from frame.iter_slices(batch_rows(len(columns)))

    def _chunks(self) -> Iterator[Chunk]:
        for index, file in enumerate(self.files):
            line = 1
            for data in text_chunks(file, None, CHUNK_BYTES, self._note):
                if not data.isspace():
                    yield Chunk(data, line, file, index)
                line += data.count(b"\n")

    def _note(self, text: str) -> None:
        self._notes[text] = None

    def _survey(self) -> dict[str, Verdict]:
        counts: dict[str, Counter[Kind]] = defaultdict(Counter)
        for chunk in read_ahead(self._chunks()):
            frame = chunk.parsed(None)
            found = {column.name: tally(column.alias("")) for column in frame} if frame is not None else {}
            if frame is None or None in found.values():
                rows = [row for _, row in chunk.objects()]
                found = {
                    key: found.get(key) or Counter(kinds_of([row.get(key) for row in rows]))
                    for key in dict.fromkeys(key for row in rows for key in row)
                }
            self._rows += len(rows) if frame is None else frame.height
            for key, kinds in found.items():
                counts[key].update(kinds)
        if not counts:
            raise DataError(f"{self.name} is empty.")
        all_quoted = not any(kinds[kind] for kinds in counts.values() for kind in NUMBERS)
        return {key: judge(kinds, all_quoted=all_quoted) for key, kinds in counts.items()}

    def _frame(self, chunk: Chunk, types: Mapping[str, pl.DataType]) -> pl.DataFrame:
        stored = [name for name in types if name in self._verdicts] or list(self._verdicts)[:1]
        verdicts = {name: self._verdicts[name] for name in stored}
        frame = None
        if not any(verdict.is_nested for verdict in verdicts.values()):
            as_stored = {name: verdict.stored for name, verdict in verdicts.items()}
            frame = chunk.parsed(as_stored | {name: pl.String() for name in stored if name in self._text})
        if frame is None:
            rows = [row for _, row in chunk.objects()]
            frame = pl.DataFrame([as_text(name, [row.get(name) for row in rows]) for name in stored])
        with reading(chunk.file.name):
            return pl.DataFrame(
                [
                    converted(frame[name], dtype)
                    if name in frame
                    else self._partitions[name].cast(dtype).new_from_index(chunk.file_index, frame.height)
                    for name, dtype in types.items()
                ]
            )

    def _require_usable(self, columns: Collection[str]) -> None:
        for name in columns:
            verdict = self._verdicts.get(name)
            if verdict is None or not verdict.misfits or name in self._text:
                continue
            for chunk in self._chunks():
                rows = list(chunk.objects())
                values = [row.get(name) for _, row in rows]
                for (line, _), value, kind in zip(rows, values, kinds_of(values), strict=True):
                    if kind in verdict.misfits:
                        raise DataError(
                            f"column {quoted(name)} holds {quoted(as_text(name, [value])[0])} at line {line} "
                            f"of {chunk.file.name}, {verdict.complaint}"
                        )
