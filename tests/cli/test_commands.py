"""Each command, as a process."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import duckdb
import polars as pl
import pytest

import bigreg as br
from tests.support import DATA, ROOT, assert_same, sample

PROGRAM = Path(sys.executable).with_name("bigreg")
COMPUTERS = DATA / "computers.csv"
FORMULA = "price ~ cpu + ram + harddisk + monitor"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")


def run(*arguments, status=0):
    done = subprocess.run([PROGRAM, *arguments], capture_output=True, text=True, check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done


def coefficients(*arguments):
    return pl.DataFrame(json.loads(run("fit", *arguments, "--json").stdout)["coefficients"])


def test_fit_prints_the_summary_and_writes_its_files():
    outputs = ["--residuals", "r.parquet", "--report", "r.html", "--save", "m.json"]
    done = run("fit", COMPUTERS, FORMULA, "--method", "stepwise", *outputs)
    fit = br.fit(COMPUTERS, FORMULA, method="stepwise")
    assert (done.stdout, done.stderr) == (f"{fit}\n", "")
    assert pl.read_parquet("r.parquet").equals(fit.augment().collect())
    assert "harddisk" in Path("r.html").read_text()
    assert run("fit", "m.json", "--no-progress").stdout == done.stdout
    run("predict", "m.json", COMPUTERS, "-o", "p.csv")
    assert_same(pl.read_csv("p.csv"), fit.predict(COMPUTERS).collect())


def test_json_is_valid_with_warnings_and_progress_kept_apart():
    sample().with_columns(twin=pl.col("a")).write_parquet("d.parquet")
    flags = ["--case-weight", "cw", "--reg-weight", "rw", "--fit-on", "b > 0", "--missing", "mean"]
    done = run("fit", "d.parquet", "y ~ a + twin", *flags, "--json", "--progress")
    result = json.loads(done.stdout, parse_constant=pytest.fail)
    assert list(result) == ["coefficients", "stats", "anova", "steps", "notes"]
    assert result["coefficients"][2]["estimate"] is None
    expected = br.fit(sample(), "y ~ a", case_weight="cw", reg_weight="rw", fit_on="b > 0")
    assert result["stats"]["sse"] == pytest.approx(expected.stats.sse, rel=1e-12)
    assert 'warning: "twin" is aliased' in done.stderr
    assert "200 rows" in done.stderr


def test_parts_accumulate_and_merge():
    for name, part in (("a", sample()[:50]), ("b", sample()[50:])):
        part.write_csv(f"{name}.csv")
        run("accumulate", f"{name}.csv", "y ~ a + b + g", "-o", f"{name}.json")
    assert "200 of 200 rows" in run("merge", "a.json", "b.json", "-o", "all.json").stdout
    assert_same(coefficients("all.json", "y ~ a + g"), br.fit(sample(), "y ~ a + g").coefficients)
    assert "twice" in run("merge", "a.json", "./a.json", "-o", "all.json", status=1).stderr


def test_subsets_fit_the_terminal():
    expected = br.subsets(COMPUTERS, "price ~ .", criterion="sbc", best=3, include=["cpu"])
    arguments = ["subsets", COMPUTERS, "price ~ .", "--criterion", "sbc", "--best", "3", "--include", "cpu"]
    assert json.loads(run(*arguments, "--json").stdout) == expected.to_dicts()
    text = run(*arguments).stdout
    assert f"{expected['sbc'][0]:.2f}" in text
    assert max(map(len, text.splitlines())) <= 80


def test_databases_and_csv_overrides():
    with duckdb.connect("w.duckdb") as connection:
        connection.from_arrow(sample().to_arrow()).create("t")
    for flags in (["--table", "t"], ["--query", "FROM t"]):
        assert_same(coefficients("w.duckdb", "y ~ a", *flags), br.fit(sample(), "y ~ a").coefficients)
    Path("d.dat").write_text("1,000\t1\n2,000\t2\n4,000\t3\ngone\t4\n")
    flags = ["--separator", "tab", "--thousands", ",", "--no-header", "--null-values", "gone"]
    found = coefficients("d.dat", "column_1 ~ column_2", *flags, "--types", "column_2=int")
    assert found["estimate"][1] == pytest.approx(1500)


def test_help_and_version():
    assert run("--version").stdout == f"bigreg {br.__version__}\n"
    for command in (
        [],
        ["fit"],
        ["accumulate"],
        ["merge"],
        ["predict"],
        ["subsets"],
        ["diagnose"],
        ["report"],
    ):
        text = run(*command, "--help").stdout
        assert "examples:" in text
        assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["fit", "absent.csv", "y ~ x"], 1, "absent.csv"),
        (["fit", COMPUTERS, "price ~ cpuu"], 1, 'Did you mean "cpu"'),
        (["fit", COMPUTERS, "price ~ cpu", "--residuals", "out.doc"], 1, "format"),
        (["fit", COMPUTERS, "price ~ log(cpu - 1000)"], 1, "fit_on= is --fit-on"),
        (["fit", COMPUTERS], 2, "FORMULA"),
        (["fit", COMPUTERS, FORMULA, "--method", "best"], 2, "stepwise"),
        (["predict", COMPUTERS, COMPUTERS, "-o", "p.csv"], 1, "not a file that bigreg saved"),
        (["accumulate", COMPUTERS, FORMULA, "-o", "no/such.json"], 1, "no/such.json"),
        ([], 2, "COMMAND"),
    ],
)
def test_bad_input_gets_a_short_message(arguments, status, message):
    done = run(*arguments, status=status)
    assert (done.stdout, message in done.stderr) == ("", True)


def test_a_closed_pipe_is_quiet_and_the_files_are_still_written():
    reader, writer = os.pipe()
    os.close(reader)
    command = [PROGRAM, "fit", COMPUTERS, FORMULA, "--save", "m.json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr, br.load("m.json").stats.n) == (0, b"", 40)


def test_ctrl_c_leaves_no_traceback_and_no_file():
    subprocess.run(
        [sys.executable, ROOT / "data" / "generate.py", "d.parquet", "--rows", "600000"], check=True
    )
    command = [PROGRAM, "fit", "d.parquet", "y ~ .", "--residuals", "r.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1] == "bigreg: interrupted\n"
    assert (process.returncode, os.listdir()) == (130, ["d.parquet"])


def test_one_output_does_not_overwrite_another():
    done = run("fit", COMPUTERS, FORMULA, "--save", "out.csv", "--residuals", "./out.csv", status=2)
    assert "of their own" in done.stderr


@pytest.mark.parametrize(("flags", "expected"), [((), "'=1+1"), (("--no-escape-formulas",), "=1+1")])
def test_formulas_are_escaped_unless_the_flag_says_not(flags, expected):
    sample(30).with_columns(remark=pl.lit("=1+1")).write_csv("t.csv")
    for command in (
        ("fit", "t.csv", "y ~ a", "--save", "m.json", "--residuals"),
        ("predict", "m.json", "t.csv", "-o"),
    ):
        done = run(*command, "out.csv", *flags)
        assert pl.read_csv("out.csv")["remark"].to_list() == [expected] * 30
        assert ("--no-escape-formulas" in done.stderr) == (not flags)
