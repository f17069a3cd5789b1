"""Ctrl-C and SIGTERM, at moments that an audit hook picks."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support import sample

SCRIPT = """
import hashlib, os, sys, threading
from bigreg.cli import main

def send():
    os.kill(os.getpid(), {number})

def stick():
    threading.Timer(0.1, send).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

def hook(event, arguments):
    if event == {event!r} and {subject!r} in str(arguments[0]) and not sent:
        sent.append(True)
        {action}()

sent = []
sys.addaudithook(hook)
main(["fit", "t.csv", "y ~ a", "--residuals", "out.csv"])
"""
MOMENTS = {
    "importing": {"event": "import", "subject": "bigreg.cli.commands", "action": "send"},
    "writing": {"event": "os.chmod", "subject": ".out.csv", "action": "send"},
    "in compiled code": {"event": "os.chmod", "subject": ".out.csv", "action": "stick"},
}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("moment", MOMENTS)
def test_a_signal_ends_the_command_and_leaves_nothing(number, moment, tmp_path):
    sample(50).write_csv(tmp_path / "t.csv")
    (tmp_path / "out.csv").write_text("before")
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(number=int(number), **MOMENTS[moment])],
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (done.returncode, done.stderr) == (128 + number, "bigreg: interrupted\n")
    assert sorted(os.listdir(tmp_path)) == ["out.csv", "t.csv"]
    assert (tmp_path / "out.csv").read_text() == "before"
