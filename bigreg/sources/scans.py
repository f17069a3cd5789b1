"""The files behind a Polars query. Polars has no public way to ask, so this reads its plan."""

import glob
import inspect
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from bigreg.sources.storage import File

_SCAN = re.compile(r"SCAN \[(.+?)(, \.\.\. \d+ other sources?)?\]$", re.MULTILINE)
_SERIALISED_PATH = re.compile(rb"\xa5(?:inner|Local)(?:([\xa0-\xbf])|\xd9(.)|\xda(..))", re.DOTALL)


def scanned_paths(frame: pl.LazyFrame) -> list[str]:
    """The paths and URIs that the plan lists, with globs resolved."""
    paths = [path for first, _ in _described(frame) for path in (first, *first.split(", "))]
    for node in _leaves(frame):
        paths += map(str, getattr(node, "paths", ()))
        # A scan of an Arrow dataset is a partial function of it.
        for dataset in getattr(_python_scan(node), "args", ()):
            paths += getattr(dataset, "files", ())
    return list(dict.fromkeys(paths))


def scans(frame: pl.LazyFrame, file: File) -> bool:
    """Whether the query reads this file. It looks further than `scanned_paths`, and may take longer."""
    listed = scanned_paths(frame)
    if any(map(file.is_named_by, listed)) or any(source.reads(file) for source in sources_behind(frame)):
        return True
    for first, others in _described(frame):
        if first.startswith("open-file") and any(map(file.is_named_by, glob.glob("/dev/fd/*"))):
            return True
        # Of Arrow files and Delta tables, the plan names only the first.
        if others and any(map(file.is_named_by, [*_given_paths(frame), *_delta_table(first)])):
            return True
    return False


def _described(frame: pl.LazyFrame) -> list[tuple[str, str]]:
    with suppress(Exception):
        plan = frame.explain(optimized=False)
        return _SCAN.findall(frame.explain() if "PythonDataset" in plan else plan)
    return []


def _leaves(frame: pl.LazyFrame) -> Iterator[Any]:
    with suppress(Exception):
        # Visiting a Delta or Iceberg scan deadlocks.
        if "PythonDataset" in frame.explain(optimized=False):
            return
        plan = frame._ldf.visit()  # noqa: SLF001
        waiting = [plan.get_node()]
        while waiting:
            plan.set_node(waiting.pop())
            waiting += (inputs := plan.get_inputs())
            if not inputs:
                with suppress(Exception):
                    yield plan.view_current_node()


def _python_scan(node: Any) -> Any:
    return node.options[0] if type(node).__name__ == "PythonScan" else None


def sources_behind(frame: pl.LazyFrame) -> Iterator[Any]:
    """The sources behind the results of `augment`, `predict` and DuckDB's `.pl(lazy=True)` in a query."""
    for function in filter(inspect.isfunction, map(_python_scan, _leaves(frame))):
        scan = inspect.getclosurevars(function).nonlocals.get("io_source")
        if source := getattr(scan, "bigreg_source", None):
            yield source.underlying()
        elif inspect.isfunction(scan) and (scan.__module__ or "").startswith("duckdb"):
            from bigreg.sources.database.duck import RelationSource

            held = inspect.getclosurevars(scan).nonlocals.values()
            yield from (RelationSource(value) for value in held if type(value).__name__ == "DuckDBPyRelation")


def _given_paths(frame: pl.LazyFrame) -> Iterator[str]:
    """The paths, folders and globs that the scans were given, from the plan in MessagePack."""
    with suppress(Exception):
        plan = frame.serialize()
        for found in _SERIALISED_PATH.finditer(plan):
            length = found[1][0] - 0xA0 if found[1] else int.from_bytes(found[2] or found[3])
            path = plan[found.end() : found.end() + length].decode(errors="replace")
            yield from (path, f"{path.rstrip('/')}/**/*")


def _delta_table(path: str) -> Iterator[str]:
    while path != (path := os.path.dirname(path)):
        if os.path.isdir(os.path.join(path, "_delta_log")):
            yield f"{glob.escape(path)}/**/*"
