"""Files, and how one is replaced all or nothing."""

import fnmatch
import glob
import os
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, BinaryIO
from urllib.parse import unquote

from bigreg.errors import DataError, printable
from bigreg.sources.interrupts import temporary

StorageOptions = Mapping[str, Any]


@dataclass(frozen=True)
class File:
    """A file on a local disk."""

    path: str
    """Absolute, so that a change of working folder does not change the file."""

    name: str
    """As the user wrote it, for messages."""

    folders: tuple[str, ...] = ()
    """The folders between it and the folder or glob that found it, which may name partitions."""

    is_local = True

    @classmethod
    def at(cls, path: str | os.PathLike[str], folders: tuple[str, ...] = ()) -> "File":
        """The file at a path as a user wrote it, which may be relative or start with `~`."""
        return cls(os.path.abspath(os.path.expanduser(path)), printable(os.fspath(path)), folders)

    def open(self) -> BinaryIO:
        """Open it to read bytes. A failure is a DataError."""
        try:
            return open(self.path, "rb")
        except OSError as error:
            raise DataError(f"cannot read {self.name}: {error.strerror}.") from error

    @cached_property
    def local_path(self) -> str:
        """A path on disk that has its content, for a library that reads only from there."""
        return self.path

    def size(self) -> int:
        """Its size in bytes."""
        return os.path.getsize(self.path)

    def stamp(self) -> Hashable:
        """A value that changes when the file does; None once it is gone."""
        try:
            status = os.stat(self.path)
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns

    def identity(self) -> Hashable:
        """A value that is the same under any of a local file's names, hard links included."""
        try:
            status = os.stat(self.path)
        except OSError:
            return os.path.realpath(self.path)
        return status.st_dev, status.st_ino

    def is_same(self, other: "File") -> bool:
        """Whether both are one file, under whatever names or links."""
        try:
            return other.is_local and os.path.samefile(self.path, other.path)
        except OSError:
            return False

    def is_named_by(self, pattern: str) -> bool:
        """Whether a path, URI or glob, as an engine would be given it, reaches this file."""
        if not self.is_local:
            key = re.sub(r"^s3[an]?://", "", pattern)
            keys = (key, unquote(key))
            return self.path in keys or fnmatch.fnmatchcase(self.path, key.replace("**/", "*"))
        path = os.path.expanduser(re.sub(r"^file:(//(localhost)?)?", "", pattern))
        if "\0" in path or not os.path.exists(self.path):
            return False
        paths = {path, unquote(path) if pattern.startswith("file:") else path}
        found = (match for path in paths for match in (path, *glob.iglob(path, recursive=True)))
        return any(self.is_same(File(match, match)) for match in found)

    def replacing(self) -> AbstractContextManager["File"]:
        """A local file to write, which takes this one's place only if the block ends well."""
        return self._drafted()

    @contextmanager
    def _drafted(self) -> Iterator["File"]:
        target = os.path.realpath(self.path)
        folder, name = os.path.split(target)
        draft = os.path.join(folder, f".{name[:100]}.{os.urandom(4).hex()}.tmp")
        try:
            if os.path.exists(target) and not os.path.isfile(target):
                raise DataError(f"cannot write {self.name}: it is not a regular file.")
            with temporary(draft):
                open(draft, "xb").close()
                if existed := os.path.exists(target):
                    os.chmod(draft, os.stat(target).st_mode)
                yield File(draft, self.name)
                if existed:
                    # The old content must not go before the new is safe on the disk.
                    with open(draft, "rb+") as stream:
                        os.fsync(stream.fileno())
                os.replace(draft, target)
        except OSError as error:
            raise DataError(f"cannot write {self.name}: {error.strerror or error}.") from error

    def write_bytes(self, content: bytes) -> None:
        """Replace the file with this content, all or nothing."""
        with self.replacing() as draft, open(draft.path, "wb") as stream:
            stream.write(content)
