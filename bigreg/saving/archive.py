"""The envelope of a saved file: its version and its checksum."""

import hashlib
import json
from typing import Any

from bigreg.errors import DataError, quoted
from bigreg.sources.storage import File

VERSION = 2
"""The latest that can be read. A file is written as the earliest version that holds its content."""


def write_archive(file: File, content: dict[str, Any], version: int = 1) -> None:
    """Write the content as JSON, with the version of the format and a checksum."""
    # Writing out the numbers is most of the work, so the text that is summed is also the one that is stored.
    text = _canonical(content, allow_nan=False)
    head = json.dumps({"format": "bigreg", "version": version, "checksum": hashlib.sha256(text).hexdigest()})
    file.write_bytes(b"".join([head[:-1].encode(), b', "content": ', text, b"}\n"]))


def read_archive(file: File) -> dict[str, Any]:
    """The content of a saved file, once its format, version and checksum have been checked."""
    with file.open() as stream:
        # A data file given by mistake may not fit in memory.
        opening = stream.read(64)
        text = opening + stream.read() if opening.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") else None
    try:
        document = json.loads(text) if text else {}
    except (ValueError, RecursionError):
        raise damaged(file, "it is not complete JSON") from None
    if document.get("format") != "bigreg":
        raise DataError(f"{file.name} is not a file that bigreg saved.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damaged(file, f"its version is {quoted(version)}")
    if version > VERSION:
        raise DataError(
            f"{file.name} has format version {version}, but this bigreg reads {VERSION}. Upgrade bigreg."
        )
    if document.get("checksum") != hashlib.sha256(_canonical(document.get("content"))).hexdigest():
        raise damaged(file, "its content does not match its checksum")
    return document["content"]


def damaged(file: File, cause: str) -> DataError:
    """The error for a saved file that cannot be trusted."""
    return DataError(f"{file.name} is damaged: {cause}. Restore it, or save it again.")


def _canonical(content: Any, allow_nan: bool = True) -> bytes:
    """The same whatever the file's layout and order of keys."""
    return json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=allow_nan).encode()
