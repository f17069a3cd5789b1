"""Spark DataFrames."""

from __future__ import annotations

import functools
import inspect
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote, urlparse

import polars as pl
import pyarrow as pa
from pyspark import StorageLevel, TaskContext
from pyspark.errors import PySparkException, PythonException
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import to_arrow_type

from bigreg.errors import BigregError, DataError, first_line, listed, printable
from bigreg.sources.base import CHOSEN, Source, conformed, require_distinct
from bigreg.sources.distributed import DistributedSource, Partition, T
from bigreg.sources.storage import File
from bigreg.sql.dialects import columns_named_in

_RESULTS = "partition long, result binary"
# Earlier releases of PySpark have no such option, and use UTC.
_IN_UTC = {"timezone": "UTC"} if "timezone" in inspect.signature(to_arrow_type).parameters else {}


class SparkSource(DistributedSource):
    """A Spark DataFrame, whose partitions are worked on by the executors.

    Columns go by position, as Spark reads dots and backticks in a name, and ignores its case.
    """

    name = "the Spark DataFrame"
    _starts: dict[int, int] | None = None
    """The number of each partition's first row, once the rows are persisted."""

    def __init__(self, frame: Any) -> None:
        if frame.isStreaming:
            raise DataError(
                "a streaming DataFrame has no end. Accumulate each batch in foreachBatch, and add them."
            )
        self._frame = frame
        with self._running():
            names = frame.columns
            self._schema = pl.Schema({field.name: _dtype(field.dataType) for field in frame.schema})
            self._inputs = frame.inputFiles()
        paths = map(urlparse, self._inputs)
        self.files = [File.at(unquote(path.path)) for path in paths if path.scheme == "file"]
        require_distinct(names, self.name)

    def __getstate__(self) -> dict[str, Any]:
        """Executors need its name and schema, and cannot hold the frame."""
        return {"_schema": self._schema, "hidden": self.hidden}

    def __copy__(self) -> SparkSource:
        other = object.__new__(SparkSource)
        vars(other).update(vars(self))
        return other

    def reads(self, file: File) -> bool:
        return any(map(file.is_named_by, self._inputs))

    @property
    def schema(self) -> pl.Schema:
        return self._schema

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not isinstance(error, PySparkException) and not type(error).__module__.startswith("py4j"):
                raise
            cause = first_line(getattr(error, "java_exception", error))
            if isinstance(error, PythonException):
                cause = str(error).strip().splitlines()[-1]
            if "No module named" in str(error):
                cause += ". The executors need bigreg too: see docs/spark.md."
            raise DataError(f"cannot read {self.name}: {printable(cause)}") from error

    def with_condition(self, sql: str) -> tuple[Source, pl.Expr]:
        with self._running():
            frame = self._frame.withColumn(CHOSEN, functions.expr(sql))
            schema = pl.Schema({**self._schema, CHOSEN: _dtype(frame.schema[CHOSEN].dataType)})
        return self._replaced(_frame=frame, _schema=schema, hidden=(CHOSEN,)), pl.col(CHOSEN)

    def condition_columns(self, sql: str) -> list[str]:
        return columns_named_in(sql, self._schema)

    def _by_position(self, columns: Iterable[str]) -> Any:
        position = {name: f"c{i}" for i, name in enumerate(self._schema)}
        return self._frame.toDF(*position.values()).select([position[name] for name in columns])

    @contextmanager
    def persisted(self, columns: Sequence[str]) -> Iterator[Source]:
        with self._running():
            frame = self._by_position(columns)
            # The user's own cache of the same rows must outlive the fit.
            ours = frame.storageLevel == StorageLevel.NONE
            frame = frame.persist() if ours else frame
        try:
            with self._running():
                schema, starts = pl.Schema({name: self._schema[name] for name in columns}), _first_rows(frame)
            yield self._replaced(_frame=frame, _schema=schema, _starts=starts)
        finally:
            if ours:
                frame.unpersist()

    def _results(
        self, columns: Sequence[str], work: Callable[[Partition, int], Iterable[Any]], numbered: bool
    ) -> Any:
        rows = self._by_position(columns)
        schema = pl.Schema({name: self._schema[name] for name in columns})
        starts = (self._starts or _first_rows(rows)) if numbered else {}

        def task(batches: Iterator[Any]) -> Iterator[Any]:
            partition = _partition()
            frames = (conformed(pl.DataFrame(batch), schema) for batch in batches)
            try:
                for result in work(frames, starts.get(partition, 0)):
                    yield _packed(partition, result)
            except BigregError as error:
                # As a result, it keeps its type and Spark does not retry the task.
                place = (
                    f" Rows are counted within partition {partition}."
                    if not numbered and "at row" in str(error)
                    else ""
                )
                yield _packed(partition, type(error)(f"{error}{place}"))

        return rows.mapInArrow(task, _RESULTS)

    def reduce(
        self,
        columns: Sequence[str],
        work: Callable[[Partition, int], T],
        merge: Callable[[T, T], T],
        numbered: bool,
    ) -> T:
        def merged(batches: Iterator[Any]) -> Iterator[Any]:
            parts = (_unpacked(value.as_py()) for batch in batches for value in batch["result"])
            try:
                for first in itertools.islice(parts, 1):
                    yield _packed(_partition(), functools.reduce(merge, parts, first))
            except BigregError as error:
                yield _packed(_partition(), error)

        with self._running():
            leaves = self._results(columns, lambda batches, start: [work(batches, start)], numbered)
            branches = (
                leaves.repartition("partition").sortWithinPartitions("partition").mapInArrow(merged, _RESULTS)
            )
            return functools.reduce(merge, (_unpacked(row.result) for row in branches.collect()), work((), 0))

    def each(self, columns: Sequence[str], work: Callable[[Partition, int], Iterable[T]]) -> Iterator[T]:
        with self._running():
            # The iterator alone would run one partition at a time.
            results = self._results(columns, work, numbered=True).persist(StorageLevel.DISK_ONLY)
            try:
                results.count()
                for row in results.toLocalIterator(prefetchPartitions=True):
                    yield _unpacked(row.result)
            finally:
                results.unpersist()

    def extended(
        self, columns: Sequence[str], work: Callable[[pl.DataFrame], pl.DataFrame], names: pl.Schema
    ) -> Any:
        if twins := [name for name in self._schema if name.lower() in map(str.lower, names)]:
            raise DataError(f"{self.name} already has {listed(twins)}, as Spark ignores case. Rename it.")
        position = {name: i for i, name in enumerate(self._schema)}
        shown = [name for name in self._schema if name not in self.hidden]
        schema = pl.Schema({name: self._schema[name] for name in columns})
        rows = self._by_position(self._schema)
        fields = [rows.schema[position[name]] for name in shown]
        kinds = [types.StringType() if dtype == pl.String else types.DoubleType() for dtype in names.dtypes()]
        fields += [types.StructField(f"n{i}", kind) for i, kind in enumerate(kinds)]
        arrow_types = [to_arrow_type(kind) for kind in kinds]

        def task(batches: Iterator[Any]) -> Iterator[Any]:
            for batch in (batch for batch in batches if batch.num_rows):
                read = conformed(pl.DataFrame(batch.select([position[name] for name in schema])), schema)
                added = [c.rechunk().to_arrow().cast(t) for c, t in zip(work(read), arrow_types, strict=True)]
                arrays = [*(batch.column(position[name]) for name in shown), *added]
                yield pa.RecordBatch.from_arrays(arrays, [field.name for field in fields])

        with self._running():
            return rows.mapInArrow(task, types.StructType(fields)).toDF(*shown, *names)


def _dtype(kind: Any) -> pl.DataType:
    try:
        return pl.Series(pa.array([], to_arrow_type(kind, **_IN_UTC))).dtype
    except (PySparkException, pl.exceptions.PolarsError, pa.ArrowException):
        return pl.Object()


def _first_rows(rows: Any) -> dict[int, int]:
    sizes = dict(sorted(map(tuple, rows.groupBy(functions.spark_partition_id()).count().collect())))
    return dict(zip(sizes, itertools.accumulate(sizes.values(), initial=0), strict=False))


def _partition() -> int:
    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


def _packed(partition: int, result: object) -> Any:
    return pa.record_batch(
        {"partition": [partition], "result": pa.array([pickle.dumps(result)], pa.binary())}
    )


def _unpacked(packed: bytes) -> Any:
    result = pickle.loads(packed)
    if isinstance(result, BigregError):
        raise result
    return result
