"""Finds the files that a path, a glob, a folder or a list of them stands for."""

import os
import posixpath
import re
from collections import Counter
from collections.abc import Collection, Sequence

from bigreg.errors import DataError, printable, warn
from bigreg.sources.lakes import enclosing_table, is_delta_table
from bigreg.sources.search import Found, fixed_part, search, table_folders
from bigreg.sources.storage import File, StorageOptions
from bigreg.sources.trees import Disk, Tree

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]

NAMED_IN_WARNINGS = 8


def file_at(path: PathLike, options: StorageOptions | None = None) -> File:
    """The local file or S3 object at a path, which need not exist yet."""
    tree, (inner,) = _located(path, options)
    return tree.file(inner)


def delta_table_at(paths: Paths, options: StorageOptions | None = None) -> File | None:
    """The folder, if the paths name just one and it is a Delta table."""
    tree, (first, *more) = _located(paths, options)
    is_table = not more and not tree.is_file(first) and is_delta_table(tree, first)
    return tree.file(first) if is_table else None


def find_files(paths: Paths, suffixes: Collection[str], options: StorageOptions | None = None) -> list[File]:
    """The files named, in order. `suffixes` are those of the formats to look for in a folder.

    It warns of files that were passed over but may be data, and of files that come twice.
    """
    tree, given = _located(paths, options)
    if len(given) == 1 and tree.is_file(given[0]):
        return [tree.file(given[0])]
    taken, passed_over, roots, named = [], [], [], []
    for path in given:
        is_file = tree.is_file(path)
        found = Found([path], []) if is_file else search(tree, path, suffixes)
        if not found.taken:
            error = tree.nothing_at(path)
            raise (
                DataError(f"{error} {_passing_over(tree, found.passed_over)}") if found.passed_over else error
            )
        named += [tree.absolute(path)] if is_file else []
        taken += found.taken
        passed_over += found.passed_over
        roots.append(tree.absolute(posixpath.dirname(path) if is_file else fixed_part(tree, path)))
    if enclosing_table(tree, table_folders(named)):
        # A list may come from the table's own log, and then it is right.
        warn(
            "These files lie in a Delta, Iceberg or Hudi table, so they may hold rows that were deleted or "
            "replaced. Unless the list comes from the table's log, pass the table itself."
        )
    times = Counter(map(tree.resolved, taken))
    if repeated := [f"{tree.file(path).name} {count} times" for path, count in times.items() if count > 1]:
        warn(f"The paths name {_some(repeated)}, so those rows count as often.")
    if unread := [path for path in dict.fromkeys(passed_over) if tree.resolved(path) not in times]:
        warn(_passing_over(tree, unread))
    root = posixpath.commonpath(roots)
    return [tree.file(path, tuple(tree.absolute(path).removeprefix(root).split("/")[:-1])) for path in taken]


def _passing_over(tree: Tree, paths: Sequence[str]) -> str:
    # Names are given from the folder that they share, which keeps a long list legible.
    folder = posixpath.commonpath([posixpath.dirname(tree.absolute(path)) for path in paths])
    shown = _some([printable(tree.absolute(path).removeprefix(folder).lstrip("/")) for path in paths])
    return (
        f"Passed over in {tree.file(folder).name}, though it may be data: {shown}. To choose the files "
        'yourself, give a list or a glob such as "*.csv"; br.csv reads text of any suffix.'
    )


def _some(items: Sequence[str]) -> str:
    more = len(items) - NAMED_IN_WARNINGS
    return ", ".join(items[:NAMED_IN_WARNINGS]) + (f" and {more:,} more" if more > 0 else "")


def _located(paths: Paths, options: StorageOptions | None) -> tuple[Tree, list[str]]:
    """Where the paths lead, and their spelling there."""
    listed = [paths] if isinstance(paths, str) or not isinstance(paths, Collection) else list(paths)
    if not listed:
        raise DataError("the list of files is empty.")
    remote = [_is_object(path) for path in listed]
    if not any(remote):
        return Disk(), [os.path.expanduser(path).replace(os.sep, "/") for path in listed]
    if not all(remote):
        raise DataError("the list mixes local files and s3:// objects. Accumulate each kind, and add them.")
    from bigreg.sources.s3 import Buckets, Store, key_of

    return Buckets(Store(options)), [key_of(os.fspath(path)) for path in listed]


def _is_object(path: PathLike) -> bool:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"a path is text or a Path, not {type(path).__name__}.")
    match = re.match(r"([A-Za-z][\w+]+)://", os.fspath(path))
    if match and match[1] not in ("s3", "s3a"):
        # The rest may hold a password.
        raise DataError(
            f"bigreg cannot open {match[0]} paths, only s3://. For a database, use br.table(...)."
        )
    return bool(match)
