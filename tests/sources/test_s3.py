import logging
import shutil
import traceback
import urllib.request
from functools import partial
from pathlib import Path

import polars as pl
import pytest

import bigreg as br
from tests.sources.folders import CASES, TABLES, check_case, check_table, lay_out
from tests.support import assert_same, sample

SECRET = "dummy-secret-7Qx"
FORMULA = "y ~ a + b + g"
DATA = sample(300)


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        address = "http://{}:{}".format(*server.get_host_and_port())
        urllib.request.urlopen(urllib.request.Request(f"{address}/sales", method="PUT")).close()
        yield address
        server.stop()


@pytest.fixture
def options(endpoint):
    keys = {"aws_access_key_id": "dummy-key-4Zp", "aws_secret_access_key": SECRET}
    return {"aws_endpoint_url": endpoint, "aws_region": "us-east-1", **keys}


@pytest.fixture
def put(options, tmp_path):
    import boto3

    settings = {"endpoint_url": options["aws_endpoint_url"], "region_name": "us-east-1"}
    client = boto3.client("s3", aws_access_key_id="dummy", aws_secret_access_key="dummy", **settings)

    def put(key, write):
        write(tmp_path / "upload")
        client.put_object(Bucket="sales", Key=key, Body=(tmp_path / "upload").read_bytes())
        return f"s3://sales/{key}"

    return put


def assert_clean(fit):
    assert_same(fit.coefficients, br.fit(DATA, FORMULA).coefficients)


def write_sav(path):
    import pyreadstat

    pyreadstat.write_sav(DATA.to_pandas(), str(path))


@pytest.mark.parametrize(
    ("key", "write"),
    [
        ("one.parquet", lambda path: DATA.write_parquet(path, row_group_size=70)),
        ("one.arrow", DATA.write_ipc),
        ("one.arrows", DATA.write_ipc_stream),
        ("one.csv", DATA.write_csv),
        ("one.ndjson", DATA.write_ndjson),
        ("one.sav", write_sav),
        ("a b [1]", DATA.write_parquet),
    ],
)
def test_each_format_is_read_from_a_bucket(key, write, put, options):
    fit = br.fit(put(key, write), FORMULA, storage_options=options)
    assert_clean(fit)
    assert fit.augment().collect().height == 300


@pytest.mark.parametrize("path", ["parts", "parts/", "parts/*/*.parquet", "parts/**/*.parquet", "parts/g=*"])
def test_folders_and_globs_find_partitions(path, put, options):
    for (level,), part in DATA.partition_by("g", as_dict=True, include_key=False).items():
        put(f"parts/g={level}/0.parquet", part.write_parquet)
    put("parts/_temporary/0.parquet", DATA.write_parquet)
    assert_clean(br.fit(f"s3://sales/{path}", FORMULA, storage_options=options))


def test_results_go_to_a_bucket_without_the_secrets(put, options, tmp_path):
    source = put("in.csv", lambda path: DATA.write_csv(path, separator=";"))
    fit = br.fit(br.csv(source, separator=";", storage_options=options), FORMULA, storage_options=options)
    fit.write("s3://sales/out.parquet", variables=["pred"])
    assert br.fit("s3://sales/out.parquet", "y ~ pred", storage_options=options).stats.rows_used == 300
    fit.save("s3://sales/fit.json")
    loaded = br.load("s3://sales/fit.json", storage_options=options)
    assert_clean(loaded)
    assert loaded.predict(source).collect().height == 300
    loaded.save(tmp_path / "fit.json")
    assert "dummy" not in (tmp_path / "fit.json").read_text() + str(fit) + repr(fit.moments)
    for storage in (None, {**options, "aws_endpoint_url": options["aws_endpoint_url"] + "/"}):
        with pytest.raises(br.DataError, match="source of the data"):
            fit.write(source, storage_options=storage)


def test_a_failed_write_leaves_the_object_as_it_was(put, options):
    target = put("kept.parquet", DATA.write_parquet)
    unseen = DATA.with_columns(g=pl.lit("new"))
    with pytest.raises(br.DataError, match="new"):
        br.fit(DATA, FORMULA).write(target, source=unseen, held_out=True, storage_options=options)
    assert_clean(br.fit(target, FORMULA, storage_options=options))


def test_a_changed_object_is_refused(put, options):
    fit = br.fit(put("moving.parquet", DATA.write_parquet), FORMULA, storage_options=options)
    put("moving.parquet", DATA.head(50).write_parquet)
    with pytest.raises(br.DataError, match="changed"):
        fit.augment()


@pytest.mark.parametrize(
    "path",
    ["s3://sales/absent.parquet", "s3://sales/none/*.csv", "s3://absent/x.csv", f"s3://k:{SECRET}@sales/x"],
)
def test_errors_name_no_secret(path, options):
    with pytest.raises(br.DataError) as caught:
        br.fit(path, FORMULA, storage_options=options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_a_misspelt_option_is_refused(options):
    with pytest.raises(br.DataError, match=r"aws_regoin.*region"):
        br.fit("s3://sales/x.csv", FORMULA, storage_options={**options, "aws_regoin": "x"})
    with pytest.raises(br.DataError, match="client_kwargs"):
        br.fit("s3://sales/x.csv", FORMULA, storage_options={**options, "client_kwargs": "x"})


@pytest.fixture
def uploaded(put, tmp_path):
    def upload(folder):
        for path in filter(Path.is_file, Path(folder).rglob("*")):
            put(f"{tmp_path.name}/{path.relative_to(folder).as_posix()}", partial(shutil.copy, path))
        return f"s3://sales/{tmp_path.name}"

    return upload


@pytest.mark.parametrize("case", CASES)
def test_the_rule_for_folders_holds_in_a_bucket(case, uploaded, options, tmp_path):
    check_case(case, uploaded(lay_out(tmp_path / "local", CASES[case].files)), storage_options=options)


@pytest.mark.parametrize("kind", TABLES)
def test_files_within_a_table_are_refused_in_a_bucket(kind, uploaded, options, tmp_path):
    check_table(kind, uploaded(lay_out(tmp_path / "local", TABLES[kind])), storage_options=options)


def test_a_delta_table_is_read_from_a_bucket(uploaded, options, tmp_path):
    sample(20).write_delta(tmp_path / "local")
    DATA.write_delta(tmp_path / "local", mode="overwrite")
    assert_clean(br.fit(uploaded(tmp_path / "local"), FORMULA, storage_options=options))
