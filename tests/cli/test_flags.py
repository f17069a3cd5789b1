"""The flags for errors, selection and saved models, and those made from a verb's signature."""

import argparse
import json
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, Unpack

import polars as pl
import pytest

import bigreg as br
from bigreg.cli import main
from bigreg.cli.arguments import add_verb
from bigreg.models.registry import MODELS
from bigreg.passes.options import RowOptions, verb
from tests.support import ROOT, assert_same, sample

DATA = sample().with_columns(firm=pl.int_range(pl.len()) % 40, year=pl.int_range(pl.len()) // 5)
FIT = ["fit", "d.parquet", "y ~ a + b + c + h"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in this process. Gives its standard output, or if it is to fail, its standard error."""
    monkeypatch.chdir(tmp_path)
    DATA.write_parquet("d.parquet")

    def run(*arguments, status=0):
        try:
            found = main(arguments)
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else out

    return run


def fit(**options):
    return br.fit(DATA, FIT[2], **options)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--robust hc3 --confidence 0.9", lambda: fit(confidence=0.9).robust_errors("HC3")),
        ("--cluster firm", lambda: fit().robust_errors(cluster="firm")),
        ("--cluster firm --cluster year", lambda: fit().robust_errors(cluster=["firm", "year"])),
        ("--lags 3", lambda: fit().robust_errors("HAC", lags=3)),
        (
            "--survey-weight rw --survey-strata g --survey-population 500",
            lambda: fit(survey=br.Survey(weight="rw", strata="g", population=500)),
        ),
        ("--method stepwise --p-in 0.99 --p-out 1", lambda: fit(method=br.Stepwise(p_in=0.99, p_out=1))),
        ("--method forward --criterion sbc --max-steps 1", lambda: br.fit(DATA, "y ~ a")),
    ],
)
def test_fit_takes_errors_and_thresholds(run, flags, expected):
    found = json.loads(run(*FIT, *flags.split(), "--json"))
    assert_same(pl.DataFrame(found["coefficients"]), expected().coefficients)


def test_a_saved_model_is_diagnosed_and_reported(run):
    robust = fit().robust_errors(cluster="firm")
    assert (
        run(*FIT, "--cluster", "firm", "--diagnose", "--save", "m.json")
        == f"{robust}\n\n{robust.diagnose()}\n"
    )
    assert run("diagnose", "m.json", "d.parquet", "--fitted", "--top", "2") == f"{robust.diagnose(top=2)}\n"
    found = json.loads(run("diagnose", "m.json", "d.parquet", "--held-out", "--json"))
    assert found["holdout"][0]["rmse"] == pytest.approx((robust.stats.sse / 200) ** 0.5)
    run("report", "m.json", "d.parquet", "--fitted", "-o", "r.html")
    assert "40 clusters" in Path("r.html").read_text(encoding="utf-8")
    assert "needs rows" in run("fit", "m.json", "--robust", "HC1", status=1)
    assert "has no rows" in run("report", "m.json", "m.json", "--fitted", "-o", "r.html", status=1)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--p-in 0.1", 2, "needs --method"),
        ("--method forward --p-in 0.1 --criterion aic", 2, "do not go with"),
        ("--method stepwise --p-in 0.5", 1, "p_out= is --p-out"),
        ("--robust HAC", 1, "lags= is --lags"),
        ("--cluster firn", 1, '"firm"'),
        ("--cluster firm --survey-weight rw", 2, "survey"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(run, flags, status, message):
    assert message in run(*FIT, *flags.split(), status=status)


@verb(RowOptions)
def made_up(
    source,
    formula=None,
    *,
    family: Literal["a", "b"],
    tau: float | Sequence[float] = 0.5,
    reml: bool = True,
    cache: bool | str | None = None,
    event: str | int | bool | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    **options: Unpack[RowOptions],
) -> br.Result:
    """A model.

    Args:
        tau: The quantile, which leaves 100% times tau
            of the rows below it.
    """


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--tau 0.1 --no-reml", {"tau": 0.1, "reml": False}),
        ("--tau 0.1,0.5 --tau 0.9", {"tau": [0.1, 0.5, 0.9]}),
        ("--cache false --event 2", {"cache": False, "event": 2}),
        ("--cache here --event 007", {"cache": "here", "event": "007"}),
        ("--start a=1,b=-2e3 --start c=3", {"start": {"a": 1, "b": -2000, "c": 3}}),
        ("--bounds a=0, --bounds b=-inf,1", {"bounds": {"a": (0, None), "b": (-float("inf"), 1)}}),
        ("--levels size=S,M,L --case-weight n", {"levels": {"size": ["S", "M", "L"]}, "case_weight": "n"}),
    ],
)
def test_a_verb_s_options_become_flags(flags, expected):
    command = argparse.ArgumentParser()
    add_verb(command, made_up)
    options = vars(command.parse_args(["d.csv", "y ~ x", "--family", "a", *flags.split()]))
    assert {name: options[name] for name in options["own"] if options[name] is not None} == {
        "family": "a"
    } | expected
    text = " ".join(command.format_help().split())
    assert "100% times tau of the rows below it. (default: 0.5)" in text


def test_a_model_s_command_fits_saves_and_predicts(run):
    flags = [
        "--family",
        "binomial",
        "--event",
        "u",
        "--link",
        "probit",
        "--cluster",
        "firm",
        "--cache",
        "false",
    ]
    files = ["--save", "m.json", "--residuals", "r.parquet", "--report", "r.html"]
    expected = br.glm(DATA, "h ~ a + g", family="binomial", event="u", link="probit").robust_errors(
        cluster="firm"
    )
    found = json.loads(run("glm", "d.parquet", "h ~ a + g", *flags, *files, "--json"))
    assert_same(pl.DataFrame(found["coefficients"]), expected.coefficients)
    assert found["stats"]["deviance"] == pytest.approx(expected.stats.deviance)
    assert_same(pl.read_parquet("r.parquet"), expected.augment().collect())
    assert run("fit", "m.json") == f"{expected}\n"
    run("predict", "m.json", "d.parquet", "-o", "p.parquet")
    assert_same(pl.read_parquet("p.parquet"), expected.predict(DATA).collect())
    run("report", "m.json", "d.parquet", "--fitted", "-o", "again.html")
    assert "Probit" in Path("again.html").read_text(encoding="utf-8")
    assert "event= is --event" in run("glm", "d.parquet", "cw ~ a", "--family", "binomial", status=1)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_a_command_with_its_options(run, name):
    assert getattr(br, name).__doc__[1:15] in run("--help")
    text = run(name, "--help")
    assert [flag for flag in ("--case-weight", "--json", "--save") if flag not in text] == []


def test_help_and_fit_import_no_other_model():
    code = (
        "import contextlib, sys; from bigreg.cli import main; from bigreg.models.registry import MODELS\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "assert main(['fit', 'data/trees.csv', 'volume ~ girth']) == 0\n"
        "assert not sys.modules.keys() & {*MODELS.values(), 'bigreg.models.common'}"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("quantile --tau 0.25,0.75 --save m.json", "one model at a time"),
        ("quantile --tau 0.25,0.75 --cluster firm", "one model at a time"),
        ("glm --cluster firm --cluster yeer", 'Did you mean "year"'),
        ("fit --cluster frim", 'Did you mean "firm"'),
        ("glm --report absent/r.html", "folder does not exist"),
    ],
)
def test_a_bad_flag_is_refused_before_the_fit(run, command, message):
    # The fit itself would be refused, for a response that is undefined on every row.
    name, *flags = command.split()
    assert message in run(name, "d.parquet", "log(-1 - a^2) ~ b", *flags, status=1)


def test_several_quantiles_are_printed(run):
    command = ["quantile", "d.parquet", "y ~ a", "--tau", "0.25,0.75"]
    expected = br.quantile(DATA, "y ~ a", tau=[0.25, 0.75])
    assert run(*command) == f"{expected}\n"
    assert_same(
        pl.DataFrame(json.loads(run(*command, "--json"))["0.75"]["coefficients"]), expected[0.75].coefficients
    )
