"""Opening a DuckDB file within a memory limit."""

import atexit
import os
import shutil
import tempfile
import time
from contextlib import suppress
from functools import cache
from typing import Any

import duckdb

_PATIENCE = 2.0
"""Seconds to wait for a file: Polars lets go of a scan that it cut short only after it has returned."""


def connect(path: str, read_only: bool, roomy: bool) -> Any:
    """A connection to the file, with three times the memory if it is `roomy`.

    A file that is open in this process allows only the settings that it was opened with, so each is tried.
    """
    # By default DuckDB would keep every page that it reads, up to most of the machine's memory.
    megabytes = 128 + 64 * (os.cpu_count() or 1)
    # DuckDB makes and removes the inner folder itself.
    spill = os.path.join(_spills(tempfile.gettempdir()), f"{os.getpid()}_{hash(os.path.realpath(path))}")
    choices: list[Any] = [
        {"memory_limit": f"{megabytes * times}MB", "temp_directory": spill}
        for times in ((3, 1) if roomy else (1, 3))
    ]
    choices.append({})
    deadline = time.monotonic() + _PATIENCE
    while True:
        for settings in choices:
            with suppress(duckdb.ConnectionException):
                return duckdb.connect(path, read_only, settings)
        try:
            return duckdb.connect(path)
        except duckdb.ConnectionException:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.05)


@cache
def _spills(parent: str) -> str:
    folder = tempfile.mkdtemp(prefix="bigreg-", dir=parent)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
