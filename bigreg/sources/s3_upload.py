"""Replacing an object in S3, all or nothing."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pyarrow import fs

from bigreg.sources.storage import File

if TYPE_CHECKING:
    from bigreg.sources.s3 import ObjectFile


@contextmanager
def uploading(target: ObjectFile) -> Iterator[File]:
    """A local draft, which is uploaded in the target's place only if the block ends well."""
    store = target.store
    with store.trying(f"write {target.name}"), tempfile.TemporaryDirectory(prefix="bigreg-") as folder:
        draft = File(os.path.join(folder, "draft"), target.name)
        yield draft
        fs.copy_files(draft.path, target.path, fs.LocalFileSystem(), store.system, chunk_size=1 << 23)
