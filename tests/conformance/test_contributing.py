"""Follow CONTRIBUTING.md to the letter, in a copy of the package."""

import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import polars as pl
import statsmodels.api as sm

from tests.examples import blocks
from tests.support import DATA, ROOT

PAGE = ROOT / "CONTRIBUTING.md"


def test_a_model_is_one_folder_and_two_lines(tmp_path):
    (model, use, source), (export, entry) = blocks(PAGE, "python"), blocks(PAGE, "text")
    (command,) = [script for script in blocks(PAGE, "sh") if script.startswith("bigreg ")]
    package = shutil.copytree(ROOT / "bigreg", tmp_path / "bigreg")
    shutil.copytree(DATA, tmp_path / "data")
    (package / "models" / "mean").mkdir()
    (package / "models" / "mean" / "__init__.py").touch()
    (package / "models" / "mean" / "verb.py").write_text(model, encoding="utf-8")
    with (package / "__init__.pyi").open("a") as stub:
        stub.write(export)
    registry = package / "models" / "registry.py"
    registry.write_text(registry.read_text().replace("MODELS = {", "MODELS = {" + entry))
    every = """
other = br.mean(RecordsSource(records), "volume ~ 1", reg_weight="height")
fits = [result, other, br.load("mean.json"), br.load("command.json")]
pl.concat([fit.coefficients for fit in fits]).write_parquet("found.parquet")
"""
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    for arguments in (["-m", *shlex.split(command)], ["-c", use + source + every]):
        subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=environment, check=True)
    assert "Mean of volume" in (tmp_path / "mean.html").read_text(encoding="utf-8")

    trees = pl.read_csv(DATA / "trees.csv")
    expected = sm.WLS(trees["volume"].to_numpy(), np.ones(len(trees)), trees["height"].to_numpy()).fit()
    found = pl.read_parquet(tmp_path / "found.parquet").select("estimate", "std_error", "p_value")
    np.testing.assert_allclose(found, [[*expected.params, *expected.bse, *expected.pvalues]] * 4, rtol=1e-9)
