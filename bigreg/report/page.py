"""The report of any model: one HTML page that needs no other file, no script and no network."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING

import jinja2

from bigreg.errors import printable
from bigreg.report.document import Section, count
from bigreg.report.phrases import Finding

if TYPE_CHECKING:
    from bigreg.report.plots.images import Image


@dataclass(frozen=True)
class Gallery:
    """Plots that belong under one heading, with a guide to reading them."""

    heading: str
    guide: str
    images: Sequence[Image]


@dataclass(frozen=True)
class Shading:
    """The colour scale of plots that count rows in cells, from the emptiest cell to the fullest."""

    least: float
    most: float
    colours: Sequence[str]


@dataclass(frozen=True)
class PlotKey:
    """What the marks in the plots of rows stand for. Without `shading`, each row is a dot."""

    rows: int
    by_cases: bool = False
    """Whether a row counts as its case weight."""

    shading: Shading | None = None


@dataclass(frozen=True, kw_only=True)
class Page:
    """All that a report shows, in the page's order. A part, topic or table that is empty is left out."""

    title: str
    source: str
    scope: str = ""
    """Which rows the diagnostics describe, if not simply the fitted ones."""

    findings: Mapping[str, Sequence[Finding]]
    """By the heading of their topic."""

    model_tables: Sequence[Section | None]
    model_plots: Sequence[Gallery] = ()
    key: PlotKey | None = None
    row_plots: Sequence[Gallery] = ()
    diagnostic_tables: Sequence[Section | None] = ()
    glossary: Mapping[str, str] | None = None
    """The meaning of each short name in the diagnostic tables."""

    def html(self) -> str:
        """The whole document, in which all text is escaped."""
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters.update(printable=printable, figure=count)
        template = files("bigreg.report").joinpath("page.html").read_text(encoding="utf-8")
        return environment.from_string(template).render(vars(self))
