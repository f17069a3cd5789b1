"""Files, on a disk or in an object store."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, BinaryIO

from bigreg.errors import DataError, printable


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
        return cls(os.path.abspath(os.path.expanduser(path)), printable(os.fspath(path)), folders)

    def open(self) -> BinaryIO:
        try:
            return open(self.path, "rb")
        except OSError as error:
            raise DataError(f"cannot read {self.name}: {error.strerror}.") from error

    def polars_options(self) -> dict[str, Any]:
        """What a Polars scan needs beside the path."""
        return {}

    def size(self) -> int:
        return os.path.getsize(self.path)

    def stamp(self) -> Hashable:
        """Changes when the file does; None once it is gone."""
        try:
            status = os.stat(self.path)
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns
