"""The data files of SPSS, SAS and Stata."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import polars as pl

from bigreg.errors import BigregError, DataError, first_line, import_extra, listed, quoted
from bigreg.sources.base import batch_rows
from bigreg.sources.columnar import ColumnarSource
from bigreg.sources.names import suffix_of
from bigreg.sources.portable import require_plain_values
from bigreg.sources.sas import require_no_deleted_rows
from bigreg.sources.storage import File

SAMPLE_ROWS = 20_000
# Stata stores the labels of its missing values .a to .z under the codes from here up.
STATA_MISSING = 2_147_483_621

_CHECKS = {".sas7bdat": require_no_deleted_rows, ".por": require_plain_values}

Labels = dict[float, str]


class ReadstatSource(ColumnarSource):
    """Files of SPSS, SAS or Stata. User-missing values and empty texts are null; codes stay numbers."""

    is_quick = False

    def __init__(self, files: Sequence[File]) -> None:
        super().__init__(files)
        self._notes: dict[str, None] = {}
        self._conflicts: dict[str, str] = {}
        self._row_counts: dict[File, int | None] = {}
        labels: dict[str, Labels] = {}
        scales = set()
        for file in files:
            with _reading(file):
                if check := _CHECKS.get(suffix_of(file.path)):
                    check(file)
                reader = self._reader(file)
                variables, schema = reader.metadata_df.to_dicts(), reader.schema
                self._row_counts[file] = reader.metadata.get("row_count")
            for variable in variables:
                name = variable["name"]
                if name in schema and schema[name].is_numeric() and (found := _valid_labels(variable)):
                    self._merge(labels.setdefault(name, {}), found, name, file)
                if variable["measure"] == "Scale":
                    scales.add(name)
        self.labels = labels
        self.nominal = self._mostly_labelled([name for name in labels if name not in scales])

    @property
    def notes(self) -> Sequence[str]:
        return tuple(self._notes)

    def row_count(self) -> int | None:
        return sum(max(count or 0, 0) for count in self._row_counts.values()) or None

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        for name in columns:
            if name in self._conflicts:
                raise DataError(self._conflicts[name])
            if name in self.labels and name not in self.nominal:
                codes = listed((f"{code:g} = {label}" for code, label in self.labels[name].items()), 4)
                self._notes[f"{quoted(name)} is numeric; its labelled values count as numbers: {codes}."] = (
                    None
                )
        return super().batches(columns)

    def _reader(self, file: File, **options: Any) -> Any:
        library = import_extra("polars_readstat", "formats", f"reading {file.name}")
        return library.ScanReadstat(
            file.local_path,
            missing_string_as_null=True,
            preserve_order=True,
            # With more threads, the parts that wait their turn pile up in memory.
            threads=1,
            **options,
        )

    def _scan(self, file: File) -> pl.LazyFrame:
        with _reading(file):
            return self._reader(file, batch_size=batch_rows(len(self._file_schema(file)))).df

    def _can_scan(self, file: File) -> bool:
        return True

    def _file_schema(self, file: File) -> pl.Schema:
        with _reading(file):
            return pl.Schema(self._reader(file).schema)

    def _file_batches(self, file: File, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        rows = 0
        with _reading(file):
            for batch in super()._file_batches(file, columns):
                rows += batch.height
                yield _blank_as_null(batch) if suffix_of(file.path) == ".por" else batch
        if rows < (declared := self._row_counts[file] or 0):
            raise DataError(f"{file.name} ends after {rows:,} of its {declared:,} rows. Get a whole copy.")

    def _merge(self, labels: Labels, found: Labels, name: str, file: File) -> None:
        for code, label in found.items():
            if labels.setdefault(code, label) != label:
                self._conflicts[name] = self._conflicts.get(name) or (
                    f"the code {code:g} of column {quoted(name)} means {quoted(label)} in {file.name}, "
                    f"but {quoted(labels[code])} in the files before it. Give the files the same codes."
                )

    def _mostly_labelled(self, names: Sequence[str]) -> frozenset[str]:
        """The columns whose labels name most of their values, and not just the ends of a scale."""
        first = self.files[0]
        present = (
            [name for name in names if name in self._file_schema(first)] if len(self.files) > 1 else names
        )
        sample = pl.DataFrame()
        if present:
            with _reading(first):
                sample = self._scan(first).select(pl.selectors.by_name(present)).head(SAMPLE_ROWS).collect()

        def is_mostly_labelled(name: str) -> bool:
            seen = set(sample[name].alias("").drop_nulls().unique()) if name in sample else set()
            labelled = self.labels[name].keys()
            return len(labelled) > max(1, len(seen - labelled))

        return frozenset(filter(is_mostly_labelled, names))


def _blank_as_null(batch: pl.DataFrame) -> pl.DataFrame:
    """The library does this itself for every format but the portable one."""
    return batch.with_columns(pl.col(pl.String).str.strip_chars_end(" ").replace("", None))


def _valid_labels(variable: Mapping[str, Any]) -> Labels:
    """The labels of the codes that are not declared missing."""
    missing = set(_numbers(variable["missing_discrete"]))
    low, high = variable["missing_range_lo"], variable["missing_range_hi"]
    pairs = zip(_numbers(variable["value_label_codes"]), variable["value_label_labels"] or (), strict=True)
    return {
        code: label
        for code, label in sorted((code, label) for code, label in pairs if code is not None)
        if code not in missing
        and not (low is not None and high is not None and low <= code <= high)
        and not STATA_MISSING <= code < 2**31
    }


def _numbers(texts: Sequence[str] | None) -> list[float | None]:
    return pl.Series(texts or (), dtype=pl.String).cast(pl.Float64, strict=False).fill_nan(None).to_list()


@contextmanager
def _reading(file: File) -> Iterator[None]:
    """The library raises plain exceptions of several kinds."""
    try:
        yield
    except BigregError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        raise DataError(
            f"cannot read {file.name}, which may be damaged or cut short: {first_line(error)}"
        ) from error
