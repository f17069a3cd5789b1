"""Uploads that fail or are interrupted, against a mock store on loopback."""

import gc
import os
import signal
import threading

import pytest

import bigreg as br
from bigreg.sources.paths import file_at
from tests.support import sample

KEYS = {"key": "dummy", "secret": "dummy", "region_name": "us-east-1"}
DENIED = b"<Error><Code>AccessDenied</Code><Message>Denied</Message></Error>"


class Bucket:
    """Moto behind a gate: a request for which `denies(method, query)` holds is refused."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app

        self.application = DomainDispatcherApplication(create_backend_app)
        self.denies = lambda *_: False

    def __call__(self, environ, respond):
        if self.denies(environ["REQUEST_METHOD"], environ["QUERY_STRING"]):
            from werkzeug.wrappers import Request

            Request(environ).get_data()
            respond("403 Forbidden", [("Content-Length", str(len(DENIED)))])
            return [DENIED]
        return self.application(environ, respond)

    def keys(self):
        return [item["Key"] for item in self.client.list_objects(Bucket="out").get("Contents", [])]


@pytest.fixture
def bucket(monkeypatch):
    import boto3
    from werkzeug.serving import make_server

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    bucket = Bucket()
    server = make_server("127.0.0.1", 0, bucket, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    address = f"http://127.0.0.1:{server.port}"
    bucket.options = {"endpoint_url": address, **KEYS}
    bucket.client = boto3.client(
        "s3", "us-east-1", endpoint_url=address, aws_access_key_id="dummy", aws_secret_access_key="dummy"
    )
    bucket.client.create_bucket(Bucket="out")
    yield bucket
    server.shutdown()


@pytest.mark.parametrize(("member", "name"), [("write", "t.csv"), ("save", "t.json"), ("report", "t.html")])
def test_a_denied_upload_raises(bucket, member, name):
    bucket.denies = lambda method, _: method == "PUT"
    with pytest.raises(br.DataError, match=f"cannot write s3://out/{name}"):
        getattr(br.fit(sample(50), "y ~ a"), member)(f"s3://out/{name}", storage_options=bucket.options)
    assert bucket.keys() == []


@pytest.mark.parametrize("step", ["partNumber=1", "partNumber=2", "partNumber=3", "POST uploadId"])
def test_a_failed_step_of_a_large_upload_publishes_nothing(bucket, step):
    bucket.denies = lambda method, query: step in f"{method} {query}"
    with pytest.raises(br.DataError, match="cannot write"):
        file_at("s3://out/large", bucket.options).write_bytes(bytes(25 << 20))
    bucket.denies = lambda *_: False
    gc.collect()
    assert bucket.keys() == []


def test_an_interrupted_upload_publishes_nothing(bucket):
    interrupted = threading.Event()

    def interrupt(_, query):
        if "partNumber=1" in query:
            os.kill(os.getpid(), signal.SIGINT)
            interrupted.wait(30)

    bucket.denies = interrupt
    with pytest.raises(KeyboardInterrupt):
        file_at("s3://out/large", bucket.options).write_bytes(bytes(25 << 20))
    interrupted.set()
    for thread in threading.enumerate():
        if thread.name == "bigreg-call":
            thread.join()
    gc.collect()
    assert bucket.keys() == []
