"""Delta, Iceberg and Hudi tables: folders in which a log says which of the files are current."""

import posixpath
import re
from collections.abc import Iterable
from contextlib import suppress

from bigreg.errors import DataError
from bigreg.sources.trees import Tree

_WAYS_OUT = {
    "Delta": "Pass the table's own folder, alone, and choose rows with fit_on=.",
    "Iceberg": "Pass pl.scan_iceberg(...) on the table, or a Spark DataFrame.",
    "Hudi": 'Pass a Spark DataFrame from spark.read.format("hudi"), or export the table to Parquet.',
}


def is_delta_table(tree: Tree, folder: str) -> bool:
    return tree.is_folder(posixpath.join(folder, "_delta_log"))


def enclosing_table(tree: Tree, folders: Iterable[str]) -> tuple[str, str] | None:
    """The folder and the format of the first such table that one of the folders is, or lies within."""
    seen: set[str] = set()
    for folder in map(tree.resolved, folders):
        while folder and folder not in seen:
            seen.add(folder)
            if kind := _table_format(tree, folder):
                return folder, kind
            folder = posixpath.dirname(folder)
    return None


def require_outside_tables(tree: Tree, folders: Iterable[str]) -> None:
    """Refuse if any of the folders is such a table, or lies within one."""
    if table := enclosing_table(tree, folders):
        folder, kind = table
        raise DataError(
            f"{tree.file(folder).name} is a table in the {kind} format, whose files may hold rows "
            f"that were deleted or replaced, so they are not read one by one. {_WAYS_OUT[kind]}"
        )


def _table_format(tree: Tree, folder: str) -> str | None:
    # A user may be allowed to read a folder, but not to look into those above it.
    with suppress(DataError):
        if is_delta_table(tree, folder):
            return "Delta"
        if tree.is_folder(posixpath.join(folder, ".hoodie")):
            return "Hudi"
        metadata = posixpath.join(folder, "metadata")
        names = tree.entries(metadata) if tree.is_folder(metadata) else ()
        if any(re.fullmatch(r"(v\d+|\d+-[-\w]+)(\.gz)?\.metadata\.json(\.gz)?", name) for name in names):
            return "Iceberg"
    return None
