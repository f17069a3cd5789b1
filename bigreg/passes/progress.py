"""A progress bar for long passes."""

import sys
import time
from collections.abc import Generator, Iterable
from typing import Any

import polars as pl

from bigreg.sources.base import Source

QUIET_SECONDS = 1.5


def with_progress(
    batches: Iterable[pl.DataFrame], source: Source, wanted: bool | None, label: str
) -> Generator[pl.DataFrame, None, None]:
    """By default the bar shows only on a terminal or in a notebook, and only once the pass proves long."""
    if wanted is False or (wanted is None and not _is_interactive()):
        yield from batches
        return
    started = time.monotonic()
    rows, bar = 0, None
    try:
        for batch in batches:
            rows += batch.height
            elapsed = max(time.monotonic() - started, 1e-6)
            if bar is None and (wanted or elapsed > QUIET_SECONDS):
                bar = _start(label, source.row_count(), keep=bool(wanted))
            if bar is not None:
                bar.update(bar.task_ids[0], completed=rows, rate=rows / elapsed)
            yield batch
    finally:
        if bar is not None:
            bar.stop()


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _start(label: str, total: int | None, keep: bool) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeRemainingColumn

    bar = Progress(
        "{task.description}",
        BarColumn(bar_width=20),
        "{task.completed:,} rows",
        "{task.fields[rate]:,.0f} rows/s",
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=not keep,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    bar.add_task(label, total=total, rate=0.0)
    bar.start()
    return bar
