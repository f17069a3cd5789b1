"""Objects in S3 and in stores that speak its protocol."""

from __future__ import annotations

import fnmatch
import glob
import os
import posixpath
import shutil
import tempfile
import weakref
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, BinaryIO

import pyarrow as pa
from pyarrow import fs

from bigreg.errors import DataError, first_line, printable, quoted, suggestion
from bigreg.sources.paths import is_bookkeeping, is_hidden_folder, suffix_of
from bigreg.sources.s3_upload import uploading
from bigreg.sources.storage import File, StorageOptions

# The spellings of Polars, fsspec and pyarrow, with or without "aws_".
_SPELLINGS = {
    "access_key": ("access_key_id", "access_key", "key"),
    "secret_key": ("secret_access_key", "secret_key", "secret"),
    "session_token": ("session_token", "token"),
    "endpoint_override": ("endpoint_url", "endpoint", "endpoint_override"),
    "region": ("region", "region_name", "default_region"),
    "anonymous": ("anonymous", "anon", "skip_signature"),
    "role_arn": ("role_arn",),
    "": ("allow_http",),
}
_SETTING_OF = {spelling: setting for setting, spellings in _SPELLINGS.items() for spelling in spellings}
_SECRETS = ("access_key", "secret_key", "session_token")


class Store:
    def __init__(self, options: StorageOptions | None) -> None:
        if not isinstance(options, Mapping | None):
            raise DataError('storage_options= takes a dict, such as {"aws_region": "eu-west-1"}.')
        flat = dict(options or {})
        if not isinstance(client := flat.pop("client_kwargs", None) or {}, Mapping):
            raise DataError("client_kwargs in storage_options= takes a dict.")
        flat.update(client)
        self._settings: dict[str, Any] = {}
        for name, value in flat.items():
            if (spelling := str(name).lower().removeprefix("aws_")) not in _SETTING_OF:
                raise DataError(
                    f"storage_options= has no {quoted(name)}. {suggestion(spelling, _SETTING_OF)}"
                )
            if (setting := _SETTING_OF[spelling]) and value is not None:
                self._settings[setting] = (
                    str(value).lower() == "true" if setting == "anonymous" else str(value)
                )

    @cached_property
    def system(self) -> Any:
        # Writes in the background would queue the whole file in memory.
        return fs.S3FileSystem(**self._settings, background_writes=False)

    @contextmanager
    def trying(self, action: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, pa.ArrowException) as error:
            cause = "it does not exist." if isinstance(error, FileNotFoundError) else first_line(error)
            raise DataError(f"cannot {action}: {self.scrubbed(cause)}") from None

    def scrubbed(self, text: str) -> str:
        for secret in filter(None, map(self._settings.get, _SECRETS)):
            text = text.replace(secret, "***")
        return printable(text)


@dataclass(frozen=True)
class ObjectFile(File):
    """`path` is the bucket and the key."""

    store: Store = field(kw_only=True, compare=False, repr=False)
    is_local = False

    def open(self) -> BinaryIO:
        with self.store.trying(f"read {self.name}"):
            return self.store.system.open_input_file(self.path)

    def _info(self) -> Any:
        with self.store.trying(f"read {self.name}"):
            return self.store.system.get_file_info(self.path)

    def size(self) -> int:
        return self._info().size or 0

    def stamp(self) -> Hashable:
        info = self._info()
        return info.size, info.mtime_ns

    def is_same(self, other: File) -> bool:
        """Whatever the endpoints, as one store has many addresses."""
        return isinstance(other, ObjectFile) and self.path == other.path

    @cached_property
    def local_path(self) -> str:
        folder = tempfile.mkdtemp(prefix="bigreg-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        copy = os.path.join(folder, "copy" + suffix_of(self.path))
        with self.store.trying(f"read {self.name}"):
            fs.copy_files(self.path, copy, self.store.system, fs.LocalFileSystem())
        return copy

    def replacing(self) -> AbstractContextManager[File]:
        return uploading(self)


def object_at(uri: str, store: Store, folders: Sequence[str] = ()) -> ObjectFile:
    path = uri.partition("://")[2].rstrip("/")
    if "@" in path.partition("/")[0] or (":" in path.partition("/")[0] and "@" in path):
        raise DataError("an s3:// address must not hold keys. Give them in storage_options=.")
    return ObjectFile(path, printable(uri), tuple(folders), store=store)


def find_objects(
    uris: Sequence[str], suffixes: Collection[str], options: StorageOptions | None
) -> list[File]:
    store = Store(options)
    given = [object_at(uri, store) for uri in uris]
    found = [path for item in given for path in _expand(item, suffixes)]
    if found == [given[0].path]:
        return [given[0]]
    named = [_fixed_part(item.path)[: -1 if item.path in found else None] for item in given]
    depth = len(posixpath.commonpath(["/".join(parts) for parts in named]).split("/"))
    return [object_at(f"s3://{path}", store, path.split("/")[depth:-1]) for path in found]


def _fixed_part(path: str) -> list[str]:
    parts = path.split("/")
    return parts[: next((i for i, part in enumerate(parts) if glob.has_magic(part)), None)]


def _expand(item: ObjectFile, suffixes: Collection[str]) -> list[str]:
    fixed, pattern = _fixed_part(item.path), item.path.split("/")
    if not fixed:
        raise DataError(f"{item.name} must name its bucket in full.")
    if len(pattern) > 1 and item._info().type == fs.FileType.File:
        return [item.path]
    with item.store.trying(f"list {item.name}"):
        listing = item.store.system.get_file_info(fs.FileSelector("/".join(fixed), recursive=True))
    found = []
    for parts in (info.path.split("/") for info in listing if info.type == fs.FileType.File):
        hidden = is_bookkeeping(parts[-1]) or any(map(is_hidden_folder, parts[len(fixed) : -1]))
        in_folder = suffix_of(parts[-1]) in suffixes and _matches(parts, [*pattern, "**", "*"])
        if not hidden and (in_folder or _matches(parts, pattern)):
            found.append("/".join(parts))
    if not found:
        raise DataError(f"no data file matches {item.name}.")
    return sorted(found)


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    if not pattern:
        return not parts
    if pattern[0] == "**":
        return any(_matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts) + 1))
    return bool(parts) and fnmatch.fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])
