"""Columns that stand in the names of folders, as in `year=2025/region=north/part-0.parquet`."""

from collections.abc import Sequence
from urllib.parse import unquote

import polars as pl

from bigreg.sources.storage import File

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_columns(files: Sequence[File]) -> pl.DataFrame:
    """The partition columns, with a row for each file. A file that was named alone has none."""
    return pl.DataFrame({texts.name: _typed(texts.alias("")) for texts in partition_texts(files)})


def partition_texts(files: Sequence[File]) -> list[pl.Series]:
    """The same columns, as the folders spell them."""
    found = [_partitions(file) for file in files]
    names = dict.fromkeys(name for values in found for name in values)
    return [pl.Series(name, [values.get(name) for values in found], pl.String) for name in names]


def _partitions(file: File) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in file.folders)
    return {unquote(key): None if value == _NULL else unquote(value) for key, sign, value in pairs if sign}


def _typed(texts: pl.Series) -> pl.Series:
    """Numbers, Booleans or dates, where every value is one and no two spellings would merge."""
    candidates = [
        texts.cast(pl.Int64, strict=False),
        texts.cast(pl.Float64, strict=False),
        texts.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None),
        texts.str.to_date("%Y-%m-%d", strict=False),
    ]
    fitting = (
        c for c in candidates if (c.null_count(), c.n_unique()) == (texts.null_count(), texts.n_unique())
    )
    return next(fitting, texts)
