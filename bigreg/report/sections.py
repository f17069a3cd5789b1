"""Printed sections that any model can fill: notes, figures, estimates and an analysis of variance."""

from collections.abc import Mapping, Sequence

import polars as pl

from bigreg.report.document import (
    Field,
    Format,
    Lines,
    Section,
    Table,
    count,
    digits_to_tell,
    number,
    p_value,
    precise,
    short,
    statistic,
)

P = Field("p", p_value)


def figures_line(*items: tuple[str, float | None, Format]) -> str:
    """Named figures; one that is undefined is left out."""
    return "   ".join(f"{name}\xa0{show(value)}" for name, value, show in items if value is not None)


def notes_section(notes: Sequence[str]) -> Section | None:
    """A bulleted list, or None if there are no notes."""
    return Lines("Notes", notes, "- ") if notes else None


def estimates_table(
    title: str, frame: pl.DataFrame, confidence: float, others: Mapping[str, Field], footnote: str = ""
) -> Table:
    """Estimates with their tests and limits.

    The frame has the columns term, estimate, std_error, conf_low, conf_high and p_value, a statistic named
    t or z, and the `others`, which are shown last.
    """
    level, test = f"{100 * confidence:g}%", "z" if "z" in frame.columns else "t"
    fields = {
        "term": Field("Term"),
        "estimate": Field("Estimate", str),
        "std_error": Field("Std. err.", short),
        test: Field(test, statistic),
        "p_value": P,
        "conf_low": Field(f"{level} low", str),
        "conf_high": Field(f"{level} high", str),
        **others,
    }
    limited = frame.select("estimate", "conf_low", "conf_high")
    shown = pl.DataFrame(
        [_with_limits(*row) for row in limited.rows()],
        dict.fromkeys(limited.columns, pl.String),
        orient="row",
    )
    return Table.of(title, frame.with_columns(shown), fields, footnote)


def _with_limits(estimate: float | None, low: float | None, high: float | None) -> list[str | None]:
    """Millions of rows give limits so close that the usual digits would show them as equal."""
    if estimate is None or low is None or high is None:
        return [None if estimate is None else number(estimate), None, None]
    if (digits := digits_to_tell(low, high) - 1) > 4:
        return [precise(value, digits) for value in (estimate, low, high)]
    return [number(estimate), short(low), short(high)]


def variance_table(title: str, frame: pl.DataFrame, footnote: str = "") -> Table:
    """Sums of squares and their F tests. The first column of the frame names the sources of variation."""
    fields = {
        frame.columns[0]: Field("Source"),
        "df": Field("df", count),
        "sum_sq": Field("Sum of squares", lambda value: number(value, 7)),
        "mean_sq": Field("Mean square", lambda value: number(value, 7)),
        "f": Field("F", statistic),
        "p_value": P,
    }
    present = {name: field for name, field in fields.items() if name in frame.columns}
    return Table.of(title, frame, present, footnote)
