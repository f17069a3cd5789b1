"""Replacing an object in S3, all or nothing."""

from __future__ import annotations

import ctypes
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bigreg.sources.interrupts import interruptible
from bigreg.sources.storage import File

if TYPE_CHECKING:
    from bigreg.sources.s3 import ObjectFile

_CHUNK_BYTES = 1 << 23


@contextmanager
def uploading(target: ObjectFile) -> Iterator[File]:
    """A local draft, which is uploaded in the target's place only if the block ends well."""
    store = target.store
    with store.trying(f"write {target.name}"), tempfile.TemporaryDirectory(prefix="bigreg-") as folder:
        draft = File(os.path.join(folder, "draft"), target.name)
        yield draft
        stopped = threading.Event()
        interruptible(lambda: _upload(draft, target, stopped), stopped.set, patience=0)


def _upload(draft: File, target: ObjectFile, stopped: threading.Event) -> None:
    with draft.open() as content:
        stream = target.store.system.open_output_stream(target.path, compression=None)
        try:
            while not stopped.is_set() and (chunk := content.read(_CHUNK_BYTES)):
                stream.write(chunk)
            if stopped.is_set():
                raise InterruptedError("the upload was interrupted.")
        except BaseException:
            # pyarrow cannot abort an upload, and publishes the parts so far when the stream is closed or
            # collected, even at exit. A reference that is never given back prevents both.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(stream))
            raise
        stream.close()
