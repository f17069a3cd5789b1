"""Objects in S3 and in stores that speak its protocol."""

from __future__ import annotations

import glob
import os
import posixpath
import shutil
import tempfile
import weakref
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, BinaryIO

import pyarrow as pa
from pyarrow import fs

from bigreg.errors import DataError, first_line, printable, quoted, suggestion
from bigreg.sources.names import suffix_of
from bigreg.sources.s3_upload import uploading
from bigreg.sources.storage import File, StorageOptions
from bigreg.sources.trees import Tree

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
    """A connection to S3, made from a user's `storage_options`."""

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
        """The pyarrow file system for these settings."""
        # Writes in the background would queue the whole file in memory.
        return fs.S3FileSystem(**self._settings, background_writes=False)

    def delta_options(self) -> dict[str, str]:
        """The same settings, as deltalake and Polars spell them."""
        options = {f"aws_{_SPELLINGS[name][0]}": str(value) for name, value in self._settings.items()}
        if options.pop("aws_anonymous", None) == "True":
            options["aws_skip_signature"] = "true"
        if options.get("aws_endpoint_url", "").startswith("http://"):
            options["aws_allow_http"] = "true"
        return options

    @contextmanager
    def trying(self, action: str) -> Iterator[None]:
        """Turn a failure in the block into a DataError that names the action and no secret."""
        try:
            yield
        except (OSError, ValueError, pa.ArrowException) as error:
            cause = "it does not exist." if isinstance(error, FileNotFoundError) else first_line(error)
            raise DataError(f"cannot {action}: {self.scrubbed(cause)}") from None

    def scrubbed(self, text: str) -> str:
        """The text with every key and token masked."""
        for secret in filter(None, map(self._settings.get, _SECRETS)):
            text = text.replace(secret, "***")
        return printable(text)


@dataclass(frozen=True)
class ObjectFile(File):
    """An object in S3. Its `path` is the bucket and the key."""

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
        """Whether both have the same bucket and key. Endpoints are ignored, as a store has many addresses."""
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


def key_of(uri: str) -> str:
    """The bucket and the key in an s3:// address."""
    path = uri.partition("://")[2].rstrip("/")
    if "@" in path.partition("/")[0] or (":" in path.partition("/")[0] and "@" in path):
        raise DataError("an s3:// address must not hold keys. Give them in storage_options=.")
    if not path or glob.has_magic(path.partition("/")[0]):
        raise DataError(f"{printable(uri)} must name its bucket in full.")
    return path


class Buckets(Tree):
    """The objects of a store, seen as folders. One listing serves a whole search, as requests are slow."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._listed: dict[str, dict[str, bool]] = {}
        self._types: dict[str, Any] = {}

    def file(self, path: str, folders: tuple[str, ...] = ()) -> File:
        return ObjectFile(path, printable(f"s3://{path}"), folders, store=self._store)

    def is_file(self, path: str) -> bool:
        return self._type(path) == fs.FileType.File

    def is_folder(self, path: str) -> bool:
        return "/" not in path or path in self._listed or self._type(path) == fs.FileType.Directory

    def _type(self, path: str) -> Any:
        folder, name = posixpath.split(path)
        if folder in self._listed:
            kinds = {True: fs.FileType.Directory, False: fs.FileType.File, None: fs.FileType.NotFound}
            return kinds[self._listed[folder].get(name)]
        if folder and path not in self._types:
            with self._store.trying(f"read s3://{printable(path)}"):
                self._types[path] = self._store.system.get_file_info(path).type
        return self._types.get(path)

    def entries(self, folder: str) -> Mapping[str, bool]:
        self.expect_search(folder)
        return self._listed[folder]

    def expect_search(self, folder: str) -> None:
        if folder in self._listed:
            return
        with self._store.trying(f"list s3://{printable(folder)}"):
            listing = self._store.system.get_file_info(fs.FileSelector(folder, recursive=True))
        self._listed[folder] = {}
        for path in (info.path for info in listing if info.type == fs.FileType.File):
            is_folder = False
            while len(path) > len(folder):
                path, _, name = path.rpartition("/")
                entries = self._listed.setdefault(path, {})
                entries[name] = is_folder or entries.get(name, False)
                is_folder = True
