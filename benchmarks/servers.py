"""Jobs that start PostgreSQL or Spark. Their times leave out the start, and their memory the server."""

import os
import sys
import time
from collections.abc import Callable, Iterable

import polars as pl

import bigreg as br
from benchmarks.suites import PREDICTORS
from tests import postgres


def _timed(work: Callable[[], Iterable[float]]) -> dict:
    started = time.perf_counter()
    return {"estimates": list(work()), "seconds": time.perf_counter() - started}


def _in_postgres(path: str, pushdown: bool) -> dict:
    from adbc_driver_postgresql import dbapi

    with postgres.server() as uri:
        with dbapi.connect(uri, autocommit=True) as connection, connection.cursor() as cursor:
            for batch in pl.scan_parquet(path).collect_batches():
                cursor.adbc_ingest("data", batch.to_arrow(), mode="create_append")
            cursor.execute("VACUUM ANALYZE data")
        return _timed(
            lambda: br.fit(br.table(uri, "data"), "y ~ .", pushdown=pushdown).coefficients["estimate"]
        )


def postgres_streamed(path: str) -> dict:
    return _in_postgres(path, pushdown=False)


def postgres_pushed_down(path: str) -> dict:
    return _in_postgres(path, pushdown=True)


def _spark_frame(path: str) -> object:
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    settings = {"spark.ui.enabled": "false", "spark.driver.memory": "4g", "spark.log.level": "ERROR"}
    settings["spark.ui.showConsoleProgress"] = "false"
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate().read.parquet(path)


def spark(path: str) -> dict:
    frame = _spark_frame(path)
    return _timed(lambda: br.fit(frame, "y ~ .").coefficients["estimate"])


def mllib(path: str) -> dict:
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import LinearRegression

    frame = _spark_frame(path)

    def work() -> list[float]:
        features = VectorAssembler(inputCols=frame.columns[1:], outputCol="features").transform(frame)
        model = LinearRegression(labelCol="y", solver="normal").fit(features)
        assert len(model.summary.pValues) == len(frame.columns)
        return [model.intercept, *model.coefficients]

    return _timed(work)


def spark_logistic(path: str) -> dict:
    frame, formula = _spark_frame(path), f"bought ~ {' + '.join(PREDICTORS)}"
    return _timed(lambda: br.glm(frame, formula, family="binomial").coefficients["estimate"])


def mllib_logistic(path: str) -> dict:
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import VectorAssembler

    frame = _spark_frame(path)
    features = VectorAssembler(inputCols=PREDICTORS, outputCol="features")

    def work() -> list[float]:
        model = LogisticRegression(labelCol="bought").fit(features.transform(frame))
        return [model.intercept, *model.coefficients]

    return _timed(work)
