"""A progress bar for long passes and searches."""

import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from bigreg.sources.base import Source

QUIET_SECONDS = 1.5


def with_progress(
    batches: Iterable[pl.DataFrame], source: Source, wanted: bool | None, label: str
) -> Generator[pl.DataFrame, None, None]:
    """The batches, with a bar that counts their rows."""
    with progress_bar(wanted, label, "rows", source.row_count) as advance:
        for batch in batches:
            advance(batch.height)
            yield batch


@contextmanager
def progress_bar(
    wanted: bool | None, label: str, unit: str, total: Callable[[], int | None]
) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each amount of work done.

    By default the bar shows only on a terminal or in a notebook, and only once the work proves long.
    """
    shown = _is_interactive() if wanted is None else wanted
    started, done, bar = time.monotonic(), 0, None

    def advance(amount: int) -> None:
        nonlocal done, bar
        done += amount
        elapsed = max(time.monotonic() - started, 1e-6)
        if bar is None and shown and (wanted or elapsed > QUIET_SECONDS):
            bar = _start(label, unit, total(), keep=bool(wanted))
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, rate=done / elapsed)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.stop()


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _start(label: str, unit: str, total: int | None, keep: bool) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeRemainingColumn

    bar = Progress(
        "{task.description}",
        BarColumn(bar_width=20),
        "{task.completed:,} " + unit,
        "{task.fields[rate]:,.0f} " + unit + "/s",
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=not keep,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    bar.add_task(label, total=total, rate=0.0)
    bar.start()
    return bar
