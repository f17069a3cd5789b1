"""Folders of files, seen alike on a local disk and in an object store."""

import glob
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping

from bigreg.errors import DataError, printable
from bigreg.sources.storage import File


class Tree(ABC):
    """A place that holds folders and files. Paths in it are joined with a forward slash."""

    @abstractmethod
    def entries(self, folder: str) -> Mapping[str, bool]:
        """The names in a folder, each with whether it is a folder itself."""

    @abstractmethod
    def is_file(self, path: str) -> bool: ...

    @abstractmethod
    def is_folder(self, path: str) -> bool: ...

    @abstractmethod
    def file(self, path: str, folders: tuple[str, ...] = ()) -> File:
        """The file at a path. `folders` are those above it that may name partitions."""

    def absolute(self, path: str) -> str:
        """The path in a form that does not depend on the working folder."""
        return path

    def resolved(self, path: str) -> str:
        """One spelling for all the paths that lead to the same place."""
        return path

    def expect_search(self, folder: str) -> None:
        """Get ready to list everything below a folder."""
        return

    def nothing_at(self, path: str) -> DataError:
        """The error for a path or glob that gives no file."""
        return DataError(f"no data file matches {self.file(path).name}.")


class Disk(Tree):
    """The local file system."""

    def entries(self, folder: str) -> Mapping[str, bool]:
        try:
            with os.scandir(folder or ".") as found:
                return {entry.name: entry.is_dir() for entry in found}
        except OSError as error:
            raise DataError(f"cannot read the folder {printable(folder)}: {error.strerror}.") from error

    def is_file(self, path: str) -> bool:
        return os.path.isfile(path)

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path or ".")

    def file(self, path: str, folders: tuple[str, ...] = ()) -> File:
        return File.at(path, folders)

    def absolute(self, path: str) -> str:
        return os.path.abspath(path).replace(os.sep, "/")

    def resolved(self, path: str) -> str:
        return os.path.realpath(path).replace(os.sep, "/")

    def nothing_at(self, path: str) -> DataError:
        if os.path.isdir(path):
            return DataError(f"the folder {printable(path)} holds no data file that bigreg can read.")
        if os.path.exists(path):
            return DataError(f"{printable(path)} is not a regular file. Save the data to a file first.")
        if glob.has_magic(path):
            return DataError(f"no file matches {printable(path)}.")
        return DataError(f"the file {printable(path)} does not exist.")
