"""Tries many inputs on a parser. Anything but a result or a BigregError is a fault.

A few seeded inputs are tried, or with FUZZ_SECONDS set, fresh ones for that long.
"""

import contextlib
import os
import signal
import time
import traceback
import warnings
from collections import Counter

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import bigreg as br

resource = pytest.importorskip("resource")
SECONDS = float(os.environ.get("FUZZ_SECONDS", 0))
HANG_SECONDS = 10
HUGE_BYTES = 2**28


class Hang(BaseException):
    """No handler in the package catches it."""


def fuzz(inputs, attempt, seeded):
    """Call `attempt` on inputs from a strategy, and fail with the shortest input for each kind of fault."""
    tally, faults, start, busy = Counter(), {}, time.monotonic(), time.process_time()

    @settings(
        max_examples=300 if SECONDS else seeded,
        derandomize=not SECONDS,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(inputs)
    def search(case):
        if SECONDS and time.monotonic() - start > SECONDS:
            return
        try:
            with _watched():
                attempt(case)
            tally["results"] += 1
        except br.BigregError:
            tally["refusals"] += 1
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # A panic in Polars is no Exception.
            tally["faults"] += 1
            kind, shown = _kind(error), f"{case!r}\n    {str(error)[:200]}"
            if kind not in faults:
                print(f"{kind}\n    {shown}", flush=True)
            faults[kind] = min(faults.get(kind, shown), shown, key=len)

    search()
    while time.monotonic() - start < SECONDS:
        search()
    took, busy = time.monotonic() - start, time.process_time() - busy
    print(f"{tally.total():,} inputs in {took:.0f} s ({busy:.0f} s of the processor): {dict(tally)}")
    assert not faults, "\n".join(f"{kind}\n    {shown}" for kind, shown in faults.items())
    assert tally["results"], "every input was refused"


@st.composite
def spoilt(draw, texts, pieces):
    """A text, into which up to three pieces are put, each perhaps in place of some characters."""
    text = draw(texts)
    for _ in range(draw(st.sampled_from([0, 0, 0, 1, 1, 3]))):
        at, lost = draw(st.integers(0, len(text))), draw(st.integers(0, 2))
        text = text[:at] + draw(st.sampled_from(["", *pieces]) | st.characters()) + text[at + lost :]
    return text


def filled(templates, *parts):
    """One of the templates, with a text from each strategy in its braces."""
    return st.builds(str.format, st.sampled_from(templates), *parts)


@contextlib.contextmanager
def _watched():
    def interrupt(*_):
        raise Hang

    # The timer counts the processor's time, so a busy machine does not set it off.
    handler, peak = signal.signal(signal.SIGPROF, interrupt), _peak_bytes()
    signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS, 1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", br.BigregWarning)
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        if _peak_bytes() - peak > HUGE_BYTES:
            raise MemoryError("a huge allocation")


def _peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if os.uname().sysname == "Darwin" else 1024
    )


def _kind(error):
    error = error.__cause__ or error
    frames = traceback.extract_tb(error.__traceback__)
    last = [frames[0], *(frame for frame in frames if frame.filename.startswith(br.__path__[0]))][-1]
    return f"{type(error).__name__} at {os.path.relpath(last.filename)}:{last.lineno}"
