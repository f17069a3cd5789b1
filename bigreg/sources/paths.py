"""A path, glob, folder or list of them → files."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Sequence

from bigreg.errors import DataError, printable, warn
from bigreg.sources.storage import File, StorageOptions

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]

COMPRESSIONS = (".gz", ".gzip", ".zst", ".zstd")


def suffix_of(path: str) -> str:
    """The suffix that tells the format, in lower case, looking past that of a compression."""
    stem, suffix = os.path.splitext(path.lower())
    return os.path.splitext(stem)[1] if suffix in COMPRESSIONS else suffix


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


def file_at(path: PathLike, options: StorageOptions | None = None) -> File:
    if not _is_object(path):
        return File.at(path)
    from bigreg.sources.s3 import Store, object_at

    return object_at(os.fspath(path), Store(options))


def find_files(paths: Paths, suffixes: Collection[str], options: StorageOptions | None = None) -> list[File]:
    """The files named, in order. A folder gives those below it that have one of the suffixes."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    if not paths:
        raise DataError("the list of files is empty.")
    if any(remote := [_is_object(path) for path in paths]):
        if not all(remote):
            raise DataError(
                "the list mixes local files and s3:// objects. Accumulate each kind, and add them."
            )
        from bigreg.sources.s3 import find_objects

        return find_objects([os.fspath(path) for path in paths], suffixes, options)
    listed = [os.path.expanduser(path) for path in paths]
    found = [file for path in listed for file in _expand(path, suffixes)]
    path, times = Counter(map(os.path.abspath, found)).most_common(1)[0]
    if times > 1:
        warn(f"The list names {path} {times} times, so its rows count as often.")
    named_alone = found == listed[:1]
    root = "" if named_alone else _root(listed)
    return [
        File.at(file, () if named_alone else folders_below(root, os.path.abspath(file))) for file in found
    ]


def _root(paths: Sequence[str]) -> str:
    """The deepest folder that all the paths name outright."""
    folders = []
    for path in map(os.path.abspath, paths):
        while not os.path.isdir(path):
            path = os.path.dirname(path)
        folders.append(path)
    return os.path.commonpath(folders)


def folders_below(root: str, file: str) -> tuple[str, ...]:
    return tuple(file.removeprefix(root).replace(os.sep, "/").split("/")[:-1])


def _expand(path: str, suffixes: Collection[str]) -> list[str]:
    if os.path.isdir(path):
        found = _below(path, suffixes)
        if not found:
            raise DataError(f"the folder {printable(path)} holds no data file that bigreg can read.")
        return found
    if os.path.isfile(path):
        return [path]
    if os.path.exists(path):
        raise DataError(f"{printable(path)} is not a regular file. Save the data to a file first.")
    if not glob.has_magic(path):
        raise DataError(f"the file {printable(path)} does not exist.")
    matches = sorted(glob.glob(path, recursive=True))
    found = [
        file
        for match in matches
        if not is_bookkeeping(os.path.basename(match))
        for file in (_below(match, suffixes) if os.path.isdir(match) else [match])
    ]
    if not found:
        raise DataError(f"no file matches {printable(path)}.")
    return list(dict.fromkeys(found))


def _below(folder: str, suffixes: Collection[str]) -> list[str]:
    found: list[str] = []
    for parent, folders, names in os.walk(folder, onerror=_unreadable, followlinks=True):
        folders[:] = [name for name in folders if not is_hidden_folder(name)]
        found += (
            os.path.join(parent, name)
            for name in names
            if not is_bookkeeping(name) and suffix_of(name) in suffixes
        )
    return sorted(found)


def is_hidden_folder(name: str) -> bool:
    return "=" not in name and name.startswith((".", "_"))


def is_bookkeeping(name: str) -> bool:
    """Hidden files, and the markers that Spark and Hive leave beside the data."""
    return name.startswith((".", "_SUCCESS", "_metadata", "_common_metadata", "_committed", "_started"))


def _unreadable(error: OSError) -> None:
    raise DataError(f"cannot read the folder {printable(str(error.filename))}: {error.strerror}.") from error
