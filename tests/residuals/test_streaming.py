"""The second pass as a lazy query and as a file, and its guards."""

import os
import signal
import subprocess
import sys
import time

import polars as pl
import pytest

import bigreg as br
from tests.support import ROOT, Batched, assert_same, sample

FORMULA = "y ~ a + b + g"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


@pytest.fixture
def file(tmp_path):
    sample(1000).write_parquet(tmp_path / "data.parquet", row_group_size=90)
    return tmp_path / "data.parquet"


@pytest.mark.parametrize(
    "query",
    [
        lambda frame: frame.filter(pl.col("cook") > 0.004),
        lambda frame: frame.filter(pl.col("c") > 0).head(5).select("sdresid"),
        lambda frame: frame.head(100).filter(pl.col("resid") > 0),
        lambda frame: frame.select("cook"),
        lambda frame: frame.select(pl.len()),
        lambda frame: frame.slice(85, 20),
        lambda frame: frame.tail(3),
        lambda frame: frame.head(0),
        lambda frame: frame.filter(pl.col("cook") > pl.col("cook").mean()).with_row_index(),
    ],
)
def test_later_operations_change_no_value(file, query):
    augmented = br.fit(file, FORMULA).augment()
    assert_same(query(augmented).collect(), query(augmented.collect()))


def test_only_what_is_used_is_read():
    source = Batched(sample(), 50)
    lazy = br.fit(source, FORMULA).augment()
    assert source.passes == 1
    assert lazy.select("cook", "c").collect().shape == (200, 2)
    assert (source.passes, sorted(source.asked)) == (2, ["a", "b", "c", "g", "y"])


def test_polars_chains():
    data = sample()
    fit = data.bigreg.fit(FORMULA)
    assert_same(data.bigreg.augment(FORMULA), fit.augment().collect())
    assert_same(
        data.lazy().bigreg.augment(FORMULA, variables="cook").collect(),
        fit.augment(variables="cook").collect(),
    )
    assert_same(data.drop("y").lazy().bigreg.predict(fit).collect(), fit.predict(data).drop("y").collect())
    assert_same(br.fit(data.lazy().bigreg.accumulate(FORMULA)).anova, fit.anova)


def test_a_chain_of_fits_runs_on_one_thread(file):
    chain = f"pl.scan_parquet({str(file)!r})" + "".join(
        f".bigreg.augment('y ~ a', variables='pred', prefix='{prefix}')" for prefix in "ijk"
    )
    program = f"import bigreg, polars as pl; print({chain}.collect().shape)"
    environment = os.environ | {"POLARS_MAX_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, env=environment, timeout=120
    )
    assert done.stdout == "(1000, 11)\n"


@pytest.mark.parametrize(
    ("suffix", "read"), [("parquet", pl.read_parquet), ("csv", pl.read_csv), ("arrow", pl.read_ipc)]
)
def test_write(file, suffix, read):
    fit, target = br.fit(file, FORMULA), file.with_name(f"out.{suffix}")
    fit.write(target)
    assert read(target).equals(fit.augment().collect())
    assert len(os.listdir(file.parent)) == 2


def test_a_name_clash():
    fit = br.fit(sample().with_columns(cook=1), FORMULA)
    with pytest.raises(br.DataError, match=r'"cook".*prefix='):
        fit.augment()
    assert fit.augment(prefix="m_", variables=["cook", "mcin"]).collect().columns[-3:] == [
        "m_cook",
        "m_lmcin",
        "m_umcin",
    ]


def test_a_one_shot_stream():
    fit = br.fit(sample().to_arrow().to_reader(50), FORMULA)
    with pytest.raises(br.DataError, match="only once"):
        fit.augment()
    assert fit.augment(sample().to_arrow().to_reader(), held_out=False).collect().height == 200


@pytest.mark.parametrize("lazy", [False, True])
def test_a_changed_file(file, lazy):
    fit = br.fit(pl.scan_parquet(file) if lazy else file, FORMULA)
    augmented = fit.augment()
    sample(1000, seed=1).write_parquet(file)
    for action in (fit.augment, fit.diagnose, augmented.head(1).collect):
        with pytest.raises(br.DataError, match="has changed"):
            action()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data[1:], "199 rows"),
        (lambda data: data.with_columns(data["b"].clone().scatter(7, 0.5)), 'mean of "b"'),
        (lambda data: data.with_columns(pl.col("y").reverse()), "residual sum of squares"),
    ],
)
def test_other_rows_are_noticed_without_a_file(change, cause, tmp_path):
    source = Batched(sample(), 50)
    fit = br.fit(source, FORMULA)
    source._frame = change(sample())
    for action in (fit.diagnose, fit.robust_errors, lambda: fit.write(tmp_path / "out.csv")):
        with pytest.raises(br.DataError, match=cause):
            action()
    assert os.listdir(tmp_path) == []


def test_another_row_order():
    source = Batched(sample(), 50)
    fit = br.fit(source, FORMULA)
    expected = fit.augment().collect()
    source._frame = sample().reverse()
    assert_same(fit.augment().collect().reverse(), expected)


def test_source_needs_held_out():
    data = sample()
    fit = br.fit(br.accumulate(data[:100], FORMULA) + br.accumulate(data[100:], FORMULA))
    assert_same(
        fit.augment(data[:10], held_out=False).collect(), br.fit(data, FORMULA).augment().head(10).collect()
    )
    with pytest.raises(br.ModelError, match="no rows of its own"):
        fit.diagnose()
    with pytest.raises(br.ModelError, match="held_out=False for rows"):
        fit.augment(data)
    with pytest.raises(br.DataError, match="held_out=True"):
        fit.diagnose(source=sample(seed=1), held_out=False)
    with pytest.raises(br.DataError, match="10 rows to fit"):
        fit.robust_errors(source=data[:10], held_out=False)
    with pytest.raises(br.DataError, match='lacks the column "b"'):
        fit.predict(data.drop("b"))


def test_a_slow_consumer_does_not_let_batches_pile_up():
    class Counted(Batched):
        def batches(self, columns):
            for self.given, batch in enumerate(super().batches(columns)):
                yield batch

    source = Counted(sample(400_000), 2000)
    lead = []
    for taken, _ in enumerate(br.fit(source, FORMULA).augment().collect_batches(chunk_size=2000)):
        time.sleep(0.02 if taken < 30 else 0)
        lead.append(source.given - taken)
    assert max(lead) < 30 + 8 * pl.thread_pool_size()


@pytest.mark.parametrize("lazy", [False, True])
def test_write_onto_the_source_is_refused(file, lazy):
    fit = br.fit(pl.scan_parquet(file).filter(pl.col("c") > 0) if lazy else file, FORMULA)
    os.link(file, file.with_name("same.parquet"))
    for target in (file, file.with_name("same.parquet")):
        with pytest.raises(br.DataError, match="is the source"):
            fit.write(target)


WRITER = """
import resource, signal, sys, time
import bigreg as br
from tests.support import Batched, sample

class Stalling(Batched):
    def batches(self, columns):
        for number, batch in enumerate(super().batches(columns)):
            if self.passes == 2 and number == 10 and sys.argv[2] == "stall":
                print("writing", flush=True)
                sys.stdin.read()
                time.sleep(0.3)
            yield batch

signal.signal(signal.SIGINT, signal.default_int_handler)
fit = br.fit(Stalling(sample(40_000), 1000), "y ~ a")
if sys.argv[2] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
fit.write(sys.argv[1])
"""


@posix
@pytest.mark.parametrize("mishap", ["SIGINT", "SIGKILL", "full"])
def test_an_interrupted_write_leaves_the_target_as_it_was(mishap, tmp_path):
    target = tmp_path / "out.csv"
    target.write_text("before")
    command = [sys.executable, "-c", WRITER, target, "full" if mishap == "full" else "stall"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=ROOT
    ) as process:
        if mishap != "full":
            assert process.stdout.readline() == "writing\n"
            process.send_signal(getattr(signal, mishap))
        errors = process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert target.read_text() == "before"
    assert mishap == "SIGKILL" or os.listdir(tmp_path) == ["out.csv"]
    assert mishap != "full" or "DataError: cannot write" in errors


@pytest.mark.parametrize("options", [{"variables": 3}, {"prefix": None}])
def test_bad_options_are_refused(options):
    with pytest.raises(br.ModelError):
        br.fit(sample(), FORMULA).augment(**options)
