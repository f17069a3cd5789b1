"""Real Spark, with executors in processes of their own."""

import polars as pl
import pytest
from pyspark.sql.pandas.types import from_arrow_schema

import bigreg as br
from tests.examples import run_page
from tests.support import ROOT, assert_same, few_clusters, sample

row = pl.int_range(pl.len())
DATA = sample(400).with_columns(
    pl.col("c").alias("x.1 `c`"),
    id=row,
    b=pl.when(row % 9 > 0).then("b"),
    g=pl.when(row < 380).then("g").otherwise(pl.lit("only in the last")),
    money=pl.col("c").round(2).cast(pl.Decimal(9, 2)),
    stamp=pl.datetime(2025, 1, 1 + row % 2, time_zone="UTC"),
)
FORMULA = "y ~ a * h + b + g + `x.1 ``c```"
OPTIONS = {"case_weight": "cw", "reg_weight": "rw", "fit_on": "id >= 20"}


@pytest.fixture(scope="module")
def frame(spark):
    """Its first and third partitions are empty."""
    parts = spark.sparkContext.parallelize([[], DATA[:250].rows(), [], DATA[250:].rows()], 4)
    return spark.createDataFrame(parts.flatMap(list), from_arrow_schema(DATA.to_arrow().schema)).cache()


@pytest.fixture(scope="module")
def fits(frame):
    return br.fit(frame, FORMULA, **OPTIONS), br.fit(DATA, FORMULA, **OPTIONS)


def local(frame):
    return pl.DataFrame(frame.toArrow())


def test_the_fit_is_the_local_one(spark, frame, fits):
    assert frame.rdd.glom().map(len).collect() == [0, 250, 0, 150]
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() > 1
    assert_same(*(fit.coefficients for fit in fits))
    assert fits[0].notes == fits[1].notes


def test_augment_and_predict_give_spark_frames(frame, fits):
    assert_same(local(fits[0].augment()), fits[1].augment().collect())
    assert_same(local(fits[1].predict(frame)), fits[1].predict(DATA).collect())


@few_clusters
def test_the_second_pass_runs_on_the_executors(fits, tmp_path):
    ours, theirs = (fit.diagnose() for fit in fits)
    assert ours.durbin_watson == pytest.approx(theirs.durbin_watson, rel=1e-10)
    assert_same(ours.outliers, theirs.outliers)
    assert_same(*(fit.robust_errors(cluster="cw").coefficients for fit in fits))
    assert fits[0].refine().coefficients["estimate"].equals(fits[1].refine().coefficients["estimate"])
    fits[0].write(tmp_path / "out.parquet")
    assert_same(pl.read_parquet(tmp_path / "out.parquet"), fits[1].augment().collect())
    fits[0].report(tmp_path / "report.html")
    assert "only in the last" in (tmp_path / "report.html").read_text()


def test_other_verbs_take_it_too(frame):
    assert_same(
        *(br.lasso(source, "y ~ a + b + money + C(stamp)", folds=3).steps for source in (frame, DATA))
    )
    ours, theirs = (br.fit_by(source, y="y", x=["a", pl.col("b").sin()], by="g") for source in (frame, DATA))
    assert_same(ours.coefficients, theirs.coefficients)
    assert_same(local(ours.augment(variables=["cook"])), theirs.augment(variables=["cook"]).collect())


def test_errors_keep_their_kind(frame):
    with pytest.raises(br.DataError, match=r"log\(id\).*infinite.*partition 1"):
        br.fit(frame, "y ~ log(id)")
    with pytest.raises(br.DataError, match="nothing"):
        br.fit(frame, "y ~ a", fit_on="nothing > 1")
    with pytest.raises(br.DataError, match="0 rows read"):
        br.fit(frame.limit(0), "y ~ a")


def test_columns_that_spark_could_not_return_are_refused(frame, fits):
    for column, message in (("1 AS PRED", "ignores case"), ("INTERVAL 1 YEAR AS span", "return type")):
        with pytest.raises(br.DataError, match=message):
            fits[1].predict(frame.selectExpr("*", column))


def test_the_manuals_example_runs(spark, tmp_path, monkeypatch):
    # Spark resolves the example's path against the folder that it was started in.
    monkeypatch.chdir(tmp_path)
    assert run_page(ROOT / "docs" / "spark.md", tmp_path) == 1
