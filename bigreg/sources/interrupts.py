"""Letting Ctrl-C stop a long call into an engine, and keeping track of what a stop must remove."""

import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import TypeVar

T = TypeVar("T")

_cancels: list[Callable[[], object]] = []
_temporary: set[str] = set()


@contextmanager
def cancellable(cancel: Callable[[], object]) -> Iterator[None]:
    """Have Ctrl-C call `cancel` while the block runs, in whichever thread that is."""
    _cancels.append(cancel)
    try:
        yield
    finally:
        _cancels.remove(cancel)


def interruptible(
    work: Callable[[], T], cancel: Callable[[], object] = lambda: None, patience: float = float("inf")
) -> T:
    """The result of `work`, which may block in compiled code until `cancel` is called.

    Python sees a signal only in the main thread and between its own instructions, so the main thread hands
    the work to another and waits. On Ctrl-C it cancels all that is cancellable, as a sink may be waiting
    for a query in a third thread, and gives the work `patience` seconds to stop.
    """
    outcome: Future[T] = Future()
    done = threading.Event()

    def run() -> None:
        try:
            with cancellable(cancel):
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)
        done.set()

    if threading.current_thread() is not threading.main_thread():
        run()
        return outcome.result()
    thread = threading.Thread(target=run, name="bigreg-call", daemon=True)
    try:
        thread.start()
        # A signal that reaches another thread does not end a wait.
        while not done.wait(0.05):
            pass
    except BaseException:
        deadline = time.monotonic() + patience
        # An engine ignores a cancel that comes just before its statement starts.
        while True:
            for stop in list(_cancels):
                with suppress(Exception):
                    stop()
            if done.wait(0.05) or not thread.is_alive() or time.monotonic() > deadline:
                raise
    return outcome.result()


@contextmanager
def temporary(path: str) -> Iterator[None]:
    """Remove this file or folder when the block ends, or when `remove_temporary` is called."""
    _temporary.add(path)
    try:
        yield
    finally:
        _remove(path)
        _temporary.discard(path)


def remove_temporary() -> None:
    """Remove every draft now, for a process that is about to end without unwinding."""
    for path in list(_temporary):
        _remove(path)


def _remove(path: str) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        os.remove(path)
