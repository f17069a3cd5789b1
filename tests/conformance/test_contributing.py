"""Follow CONTRIBUTING.md to the letter, in a copy of the package."""

import os
import shutil
import subprocess
import sys

import numpy as np
import polars as pl
import statsmodels.api as sm

from tests.examples import blocks
from tests.support import DATA, ROOT

PAGE = ROOT / "CONTRIBUTING.md"


def test_a_model_is_one_folder_and_one_line(tmp_path):
    (model, use, source), (line,) = blocks(PAGE, "python"), blocks(PAGE, "text")
    package = shutil.copytree(ROOT / "bigreg", tmp_path / "bigreg")
    shutil.copytree(DATA, tmp_path / "data")
    (package / "models" / "mean").mkdir()
    (package / "models" / "mean" / "__init__.py").touch()
    (package / "models" / "mean" / "model.py").write_text(model, encoding="utf-8")
    with (package / "__init__.pyi").open("a") as stub:
        stub.write(line)
    both = """
other = br.mean(RecordsSource(records), "volume ~ 1", reg_weight="height")
pl.concat([result.coefficients, other.coefficients]).write_parquet("found.parquet")
"""
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", use + source + both], cwd=tmp_path, env=environment, check=True)

    trees = pl.read_csv(DATA / "trees.csv")
    expected = sm.WLS(trees["volume"].to_numpy(), np.ones(len(trees)), trees["height"].to_numpy()).fit()
    found = pl.read_parquet(tmp_path / "found.parquet").select("estimate", "std_error", "p_value")
    np.testing.assert_allclose(found, [[*expected.params, *expected.bse, *expected.pvalues]] * 2, rtol=1e-9)
