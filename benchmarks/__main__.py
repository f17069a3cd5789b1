"""Time whole processes in alternating runs, and print a Markdown table for each suite."""

import argparse
import compileall
import json
import math
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.suites import SUITES, Suite

SLOW_SECONDS = 12
"""A job that takes longer runs once."""


class Run(NamedTuple):
    seconds: float
    megabytes: float
    result: dict


def run(*arguments: object) -> Run:
    """This process imports nothing large, as a child's peak memory starts from its parent's."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "benchmarks.job", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed.")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(time.perf_counter() - started, megabytes, json.loads(output.splitlines()[-1]))


def correct_digits(estimates: list[float] | None, exact: list[float] | None) -> str:
    if not estimates or not exact or estimates is exact:
        return ""
    error = max(abs(ours - theirs) for ours, theirs in zip(estimates, exact, strict=True))
    return f"{-math.log10(max(error / max(map(abs, exact)), 1e-16)):.1f}"


def measure(suite: Suite, folder: Path, repeats: int, only: list[str] | None) -> dict[str, dict]:
    path = folder / suite.file
    run("tables.prepare", path)
    if suite.exact and not (saved := Path(f"{path}.json")).exists():
        saved.write_text(json.dumps(run(suite.exact, path).result))
    jobs = {
        label: job for label, job in suite.jobs.items() if not only or any(word in label for word in only)
    }
    runs: dict[str, list[Run]] = {label: [] for label in jobs}
    for _ in range(repeats):
        for label, job in jobs.items():
            if not runs[label] or runs[label][0].seconds < SLOW_SECONDS:
                runs[label].append(run(job, path))
    # A job that starts a server first reports the time of its own work.
    seconds = {
        k: statistics.median(r.result.get("seconds", r.seconds) for r in done) for k, done in runs.items()
    }
    yardstick = next(iter(jobs))
    print(f"\n{suite.title}\n\n| Job | Seconds | Ratio | Peak MB | Digits |\n|---|---|---|---|---|")
    reference = (
        json.loads(saved.read_text())
        if suite.exact
        else next(iter(runs.get("bigreg", ())), Run(0, 0, {})).result
    )
    found = {}
    for label, done in runs.items():
        result = done[0].result
        figures = f"{seconds[label]:.2f} | {seconds[label] / seconds[yardstick]:.2f}"
        peak = max(r.megabytes for r in done)
        digits = correct_digits(result.get("estimates"), reference.get("estimates"))
        print(f"| {label}{result.get('remark', '')} | {figures} | {peak:,.0f} | {digits} |", flush=True)
        found[label] = {"seconds": seconds[label], "megabytes": peak, "digits": digits}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"all by default: {', '.join(SUITES)}")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "data", help="for the data")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--only", nargs="+", metavar="WORD", help="run the jobs whose labels hold one of these"
    )
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {', '.join(sorted(unknown))}")
    options.folder.mkdir(exist_ok=True)
    # The peers were compiled when they were installed.
    compileall.compile_dir(Path(__file__).parent.parent / "bigreg", quiet=1)
    for name in options.suites or SUITES:
        found = measure(SUITES[name], options.folder.resolve(), options.repeats, options.only)
        kept = options.folder / "results.json"
        results = json.loads(kept.read_text()) if kept.exists() else {}
        kept.write_text(json.dumps(results | {name: results.get(name, {}) | found}))


main()
