import pytest

from bigreg.models.least_squares.report import page
from bigreg.report.plots.images import Image


@pytest.fixture
def report_of(tmp_path):
    def written(fit, **options):
        fit.report(tmp_path / "report.html", **options)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return written


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a small report's time, and the words do not depend on it."""
    monkeypatch.setattr(page, "image_of", lambda *_, **__: Image("", "", ""))
