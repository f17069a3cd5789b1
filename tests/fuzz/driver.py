"""Tries many inputs on a parser. Anything but a result or a BigregError is a fault.

A few seeded inputs are tried, or with FUZZ_SECONDS set, fresh ones for that long.
"""

import contextlib
import os
import random
import re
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
HUGE_BYTES = 2**31
"""A short formula may rightly ask for thousands of columns, whose matrices take a part of this."""


class Hang(BaseException):
    """No handler in the package catches it."""


def fuzz(make, attempt, seeded):
    """Call `attempt` on inputs from `make(rng)`, and fail with the shortest input for each kind of fault."""
    tally, seen, faults = Counter(), set(), {}
    start, busy = time.monotonic(), time.process_time()

    def try_one(rng):
        if SECONDS and time.monotonic() - start > SECONDS:
            return
        case = make(rng)
        if (mark := hash(repr(case))) in seen:
            return
        seen.add(mark)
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
            kind, shown = _kind(error), f"{case!a}\n    {error!a:.200}"
            if kind not in faults:
                print(f"{kind}\n    {shown}", flush=True)
            faults[kind] = min(faults.get(kind, shown), shown, key=len)

    @settings(
        max_examples=300,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    # Given the parts of an input to draw, Hypothesis spends most of its time on near copies of a few.
    @given(st.randoms(use_true_random=True))
    def search(rng):
        try_one(rng)

    for seed in range(seeded):
        try_one(random.Random(seed))
    while time.monotonic() - start < SECONDS:
        search()
    took, busy = time.monotonic() - start, time.process_time() - busy
    print(f"{tally.total():,} inputs in {took:.0f} s ({busy:.0f} s of the processor): {dict(tally)}")
    assert not faults, "\n".join(f"{kind}\n    {shown}" for kind, shown in faults.items())
    assert tally["results"], "every input was refused"


def expanded(text, grammar, rng, depth=4):
    """Put one of a name's texts in place of each {name}. Deep down it is the first, to end the nesting."""

    def chosen(match):
        texts = grammar[match[1]]
        own = texts[0] if depth <= 0 and "{" in texts[0] else rng.choice(texts)
        return expanded(own, grammar, rng, depth - 1)

    return re.sub(r"\{(\w+)\}", chosen, text)


def spoilt(text, pieces, rng):
    """The text, into which up to three pieces are put, each perhaps in place of some characters."""
    for _ in range(rng.choice([0, 0, 0, 0, 1, 1, 3])):
        at, other = rng.randint(0, len(text)), chr(rng.randrange(rng.choice([0x80, 0x3000, 0x110000])))
        text = (
            text[:at]
            + rng.choices(["", other, rng.choice(pieces)], [1, 1, 4])[0]
            + text[at + rng.randint(0, 2) :]
        )
    return text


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
