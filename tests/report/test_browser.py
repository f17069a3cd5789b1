"""The report in headless Chromium."""

import re
import shutil
from types import SimpleNamespace

import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import bigreg as br
from bigreg.report.plots.canvas import unescaped
from tests.support import sample, unavailable

NAMES = {
    "y": "</title><b>y",
    "a": "<script>alert(1)</script>",
    "b": "$x$",
    "c": '"><img src=x onerror=alert(2)> {{ 7 * 7 }}',
    "g": r"$\frac{$ &amp;",
}
LEVEL = "<i>$q$"


@pytest.fixture(scope="module")
def fit():
    frame = sample(200).with_columns(pl.col("g").replace("q", LEVEL), pl.col("y") + pl.col("c")).rename(NAMES)
    response, *predictors = NAMES.values()
    return br.fit(frame, y=response, x=predictors, method="forward")


@pytest.fixture(scope="module")
def opened(fit, tmp_path_factory):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        unavailable("Chromium is not installed")
    path = tmp_path_factory.mktemp("report") / "report.html"
    fit.report(path)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        page, complaints, requests = browser.new_page(offline=True), [], []
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda what: complaints.append(what))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        yield SimpleNamespace(page=page, complaints=complaints, requests=requests, url=path.as_uri())


def test_the_page_opens_with_no_error_and_no_request(opened):
    images = opened.page.evaluate("[...document.images].map(image => [image.naturalWidth, image.alt])")
    assert len(images) > 20
    assert all(width > 0 and description for width, description in images)
    assert opened.complaints == []
    assert [url for url in opened.requests if not url.startswith("data:")] == [opened.url]


def test_names_are_shown_as_text(opened):
    page = opened.page
    assert page.locator("script, i, [onerror], h1 b").count() == 0
    assert page.title() == page.inner_text("h1") == f"Regression of {NAMES['y']}"
    told, cells = " ".join(page.locator(".topic").all_inner_texts()), page.locator("td").all_inner_texts()
    assert all(f"“{name}”" in told for name in NAMES.values())
    assert {NAMES["a"], NAMES["b"], NAMES["c"]} <= set(cells)
    assert {NAMES["a"], NAMES["b"], NAMES["g"]} <= set(page.locator("figcaption").all_inner_texts())


@pytest.mark.parametrize(("media", "width"), [("screen", 320), ("screen", 1280), ("print", 680)])
def test_nothing_sticks_out_of_the_page(opened, media, width):
    """680 pixels is the width between the margins of A4. Only on a screen may a table scroll."""
    opened.page.emulate_media(media=media)
    opened.page.set_viewport_size({"width": width, "height": 800})
    assert opened.page.evaluate("document.documentElement.scrollWidth") <= width


def test_in_print_no_topic_of_the_findings_is_chained_to_the_next(opened):
    """A chain as long as a page would leave the title alone on the first."""
    opened.page.emulate_media(media="print")
    breaks = opened.page.locator(".topic > *").evaluate_all(
        "all => all.map(e => getComputedStyle(e).breakAfter)"
    )
    assert set(breaks) == {"auto"}


def test_matplotlib_reads_no_name_as_mathematics(fit):
    texts = [
        text for axes in fit.plot("predictors").axes for text in (axes.xaxis.label, *axes.get_xticklabels())
    ]
    assert {NAMES["b"], NAMES["g"], LEVEL} <= {unescaped(text.get_text()) for text in texts}
    assert not any(re.search(r"(?<!\\)\$", text.get_text()) for text in texts)
