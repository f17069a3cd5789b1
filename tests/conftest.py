"""The servers that tests share. Each starts once, when it is first needed."""

import shutil
import sys

import pytest
from hypothesis.internal.conjecture import providers

from tests import postgres
from tests.databases import Database
from tests.support import ROOT, unavailable


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A worker takes a whole file, and one takes all that needs Spark, so that Spark starts only once."""
    for item in items:
        source = item.callspec.params.get("source") if hasattr(item, "callspec") else None
        on_spark = "spark" in item.fixturenames or (isinstance(source, str) and source == "spark")
        item.add_marker(pytest.mark.xdist_group("spark" if on_spark else item.nodeid.partition("::")[0]))


@pytest.fixture(scope="session", autouse=True)
def _repeatable_draws():
    """Hypothesis also draws constants from the modules that are loaded, which earlier tests would decide."""
    with pytest.MonkeyPatch.context() as patch:
        # These names are private, so a later release may lack them.
        if (none := getattr(providers, "_local_constants", None)) is not None:
            patch.setattr(providers, "_get_local_constants", lambda: none, raising=False)
        yield


@pytest.fixture
def small_sample(monkeypatch):
    """Make a model start from a sample of 100 rows, and then read the source in blocks of 256."""
    monkeypatch.setattr("bigreg.passes.sample.MOST_ROWS", 100)
    monkeypatch.setattr("bigreg.models.common.observations.BLOCK_VALUES", 1)


@pytest.fixture(scope="session")
def postgresql():
    if not postgres.programs():
        unavailable("PostgreSQL is not installed")
    with postgres.server() as uri:
        yield Database("postgresql", uri)


@pytest.fixture(params=["duckdb", "sqlite", "postgresql"])
def database(request, tmp_path):
    if request.param == "postgresql":
        return request.getfixturevalue("postgresql")
    return Database(request.param, str(tmp_path / f"my data?.{request.param}"))


@pytest.fixture(scope="session")
def spark():
    """Real Spark, with executors in processes of their own."""
    from pyspark.sql import SparkSession

    if not shutil.which("java"):
        unavailable("Java is not installed")
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.adaptive.enabled": "false",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "127.0.0.1")
        patch.chdir(ROOT)
        session = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def as_remote(monkeypatch):
    """Every database passes for one on another machine, where push-down is the default."""
    remote = property(lambda _: True, lambda *_: None)
    monkeypatch.setattr("bigreg.sources.database.source.DatabaseSource.is_remote", remote)
