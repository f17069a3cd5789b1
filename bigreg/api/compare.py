"""Fits side by side."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from bigreg.errors import ModelError
from bigreg.formula.design import INTERCEPT
from bigreg.models.comparison import Entry, NestedTest, nested_tests
from bigreg.models.result import Result
from bigreg.numerics.arrays import table
from bigreg.options import checked
from bigreg.report.document import Field, Printable, Summary, Table, count, fraction, number, p_value, short
from bigreg.report.markup import latex, markdown
from bigreg.report.sections import P, notes_section

STARS = (0.05, 0.01, 0.001)
_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


def _criterion(value: float) -> str:
    """Only differences matter, so a large one keeps its decimals."""
    return f"{value:z,.2f}"


_FIGURES = {
    "n": Field("n", count),
    "r_squared": Field("R²", fraction),
    "pseudo_r_squared": Field("Pseudo R²", fraction),
    "log_likelihood": Field("Log-likelihood", _criterion),
    "aic": Field("AIC", _criterion),
    "sbc": Field("SBC", _criterion),
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """What `br.compare` gives. It prints as a paper's table. `model` counts the fits from 1."""

    _entries: tuple[Entry, ...]

    @cached_property
    def coefficients(self) -> pl.DataFrame:
        """The fits' tables, stacked: `model, term, estimate, std_error, statistic, p_value`, and limits."""
        return pl.concat(
            entry.result.coefficients.rename({"t": "statistic"}, strict=False).select(
                pl.lit(entry.number, pl.Int64).alias("model"),
                pl.Series("term", entry.model.estimates.names, pl.String),
                *_COLUMNS,
            )
            for entry in self._entries
        )

    @property
    def stats(self) -> pl.DataFrame:
        """`model, rows_used, n, r_squared, pseudo_r_squared, log_likelihood, aic, sbc`.

        AIC and SBC come from the log-likelihood, and count σ as a parameter, unlike those of `Fit.stats`.
        """
        rows = [{"model": entry.number} | entry.figures for entry in self._entries]
        frame = table(**{name: [row[name] for row in rows] for name in rows[0]})
        return frame.cast({"model": pl.Int64, "rows_used": pl.Int64})

    @property
    def tests(self) -> pl.DataFrame:
        """F or likelihood-ratio tests of each fit and the one before it.

        The columns are `model, against, test, statistic, df1, df2, p_value`, where `against` is nested in
        `model`. Where no test is valid there is no row, and a note.
        """
        types = [pl.Int64, pl.Int64, pl.String, *[pl.Float64] * 4]
        rows = [(*test[:3], *map(float, test[3:])) for test in self._tested[0]]
        return pl.DataFrame(rows, list(zip(NestedTest._fields, types, strict=True)), orient="row").fill_nan(
            None
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Which tests are left out, and why."""
        return tuple(self._tested[1])

    def summary(self) -> Summary:
        """The table, as text that a notebook shows as HTML."""
        fields = {"model": Field("Model", "({})".format), "against": Field("Against", "({})".format)}
        fields |= {"test": Field("Test"), "statistic": Field("Statistic", _criterion)}
        fields |= {"df1": Field("df1", count), "df2": Field("df2", count), "p_value": P}
        tests = self.tests.with_columns(pl.col("test").str.replace("_", " "))
        return Summary.of(
            [
                self._table(),
                Table.of("Tests of nested fits", tests, fields) if tests.height else None,
                notes_section([*self._legend(), *self.notes]),
            ]
        )

    def to_markdown(self) -> str:
        """The table in Markdown, with the tests and notes below it."""
        return markdown(self._table(), self._footnotes())

    def to_latex(self) -> str:
        """The table as a LaTeX tabular that needs no package, with the tests and notes below it."""
        return latex(self._table(), self._footnotes(), [2 * self.coefficients["term"].n_unique()])

    @cached_property
    def _tested(self) -> tuple[list[NestedTest], list[str]]:
        return nested_tests(self._entries)

    def _table(self) -> Table:
        blank = [""] * len(self._entries)
        terms = sorted(dict.fromkeys(self.coefficients["term"]), key=lambda term: term != INTERCEPT)
        cells = {term: ([term, *blank], ["", *blank]) for term in terms}
        for model, term, estimate, error, _, p, *_ in self.coefficients.iter_rows():
            stars = "*" * sum(p is not None and p < level for level in STARS)
            cells[term][0][model] = "none" if estimate is None else number(estimate) + stars
            cells[term][1][model] = "" if error is None else f"({short(error)})"
        rows, stats = [row for pair in cells.values() for row in pair], self.stats
        for name, (heading, show) in _FIGURES.items():
            if show and stats[name].is_not_null().any():
                rows.append([heading, *("" if value is None else show(value) for value in stats[name])])
        fields = [Field("Term"), *(Field(f"({entry.number})", str) for entry in self._entries)]
        return Table("Models compared", fields, rows)

    def _legend(self) -> list[str]:
        kinds: dict[str, list[str]] = {}
        for entry in self._entries:
            errors = f", with standard errors {entry.robust.kind}" if entry.robust else ""
            kinds.setdefault(entry.title + errors, []).append(f"({entry.number})")
        stars = ", ".join(f"{'*' * (j + 1)} p < {level}" for j, level in enumerate(STARS))
        lines = [f"{', '.join(numbers)}: {kind}." for kind, numbers in kinds.items()]
        return [*lines, f"Standard errors are in parentheses. {stars}."]

    def _footnotes(self) -> list[str]:
        lines = []
        for model, against, test, statistic, df1, df2, p in self.tests.drop_nulls("p_value").iter_rows():
            df = count(df1) if df2 is None else f"{count(df1)} and {count(df2)}"
            lines.append(
                f"({model}) against ({against}): {test.replace('_', ' ')} {_criterion(statistic)} on {df} "
                f"df, p {p_value(p)}."
            )
        return [*self._legend(), *lines, *self.notes]


@checked
def compare(*fits: Result[Any]) -> Comparison:
    """Set fitted models side by side, and test those that are nested. It reads no rows.

    Args:
        fits: Two or more results of any models. Each is tested against the one before it.

    Returns:
        A comparison, with `coefficients`, `stats`, `tests`, `notes`, `to_markdown()` and `to_latex()`. Print
        it for the table.

    Example:
        >>> import bigreg as br
        >>> small = br.fit("data/trees.csv", "volume ~ girth")
        >>> large = br.fit("data/trees.csv", "volume ~ girth + height")
        >>> br.compare(small, large).tests["p_value"].round(4).to_list()
        [0.0145]
    """
    for position, fit in enumerate(fits, 1):
        if not isinstance(fit, Result):
            hint = " Unpack it, as in br.compare(*fits)." if isinstance(fit, list | tuple) else ""
            raise ModelError(
                f"br.compare takes fitted models, but number {position} is a {type(fit).__name__}.{hint}"
            )
    if len(fits) < 2:
        raise ModelError("br.compare needs at least two fitted models.")
    return Comparison(tuple(Entry(position, fit) for position, fit in enumerate(fits, 1)))
