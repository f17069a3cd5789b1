import pytest

from tests.support import Batched


@pytest.fixture(params=["in memory", "streamed"])
def read(request, monkeypatch):
    """Turns a frame into a source that takes one path or the other. Streamed, its pairs are kept sparse."""
    if request.param == "in memory":
        return lambda frame: frame
    request.getfixturevalue("small_sample")
    monkeypatch.setattr("bigreg.models.panel.absorbing.SMALL_TABLE", 200)
    monkeypatch.setattr("bigreg.models.panel.absorbing.WAITING_ROWS", 100)
    monkeypatch.setattr("bigreg.models.panel.equations.PRODUCTS_AT_ONCE", 1000)
    return lambda frame: Batched(frame, max(frame.height // 4, 1))
