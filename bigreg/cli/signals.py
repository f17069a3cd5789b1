"""Ending a command promptly and tidily on Ctrl-C or SIGTERM."""

import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

from bigreg.sources.interrupts import remove_temporary, temporary

GRACE = 0.6
"""Seconds that the command has to unwind, before the process ends without it."""

_ending = threading.Lock()


@contextmanager
def ending_on_signals() -> Iterator[None]:
    """In the block, either signal raises KeyboardInterrupt, and the process then ends with no draft left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        # A second signal must not cut the tidying short.
        if not received:
            received.append(number)
            sys.unraisablehook = lambda _: None
            raise KeyboardInterrupt

    with ExitStack() as undo:
        try:
            numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
            for number in numbers:
                undo.callback(signal.signal, number, signal.signal(number, interrupt))
            _watch(numbers, undo)
            with suppress(OSError):
                _gather_temporary_files(undo)
            yield
        finally:
            # A library may have turned the KeyboardInterrupt into an error of its own.
            if received:
                _end(received[0])


def _watch(numbers: Sequence[int], undo: ExitStack) -> None:
    """Start a thread that ends the process if a signal finds the main thread stuck in compiled code."""
    import socket

    listener, speaker = socket.socketpair()
    speaker.setblocking(False)
    undo.enter_context(speaker)
    undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(speaker.fileno()))

    def watch() -> None:
        with listener:
            while heard := listener.recv(1):
                if heard[0] in numbers:
                    time.sleep(GRACE)
                    _end(heard[0])

    threading.Thread(target=watch, name="bigreg-signals", daemon=True).start()


def _gather_temporary_files(undo: ExitStack) -> None:
    """Put spools and downloads in one folder, which a forced end can remove."""
    folder = tempfile.mkdtemp(prefix="bigreg-")
    undo.enter_context(temporary(folder))
    undo.callback(setattr, tempfile, "tempdir", tempfile.tempdir)
    tempfile.tempdir = folder


def _end(number: int) -> NoReturn:
    """An ordinary exit would wait for the threads of Polars and Arrow."""
    with _ending:
        remove_temporary()
        with suppress(OSError):
            os.write(2, b"bigreg: interrupted\n")
        os._exit(128 + number)
