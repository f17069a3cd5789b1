"""Run the examples of a page of the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def run_page(page, folder):
    """Its Python blocks in order, and its calls of the command line. Gives how many blocks ran."""
    for name in ("data", "sql"):
        (folder / name).symlink_to(ROOT / name)
    programs, names = blocks(page, "python"), {}
    for program in programs:
        exec(compile(program, str(page), "exec"), names)
    scripts = [script for script in blocks(page, "sh") if script.startswith("bigreg ")]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for script in scripts:
        subprocess.run(["sh", "-ec", script], env={**os.environ, "PATH": path}, check=True)
    return len(programs) + len(scripts)
