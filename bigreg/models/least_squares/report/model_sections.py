"""The printed sections of a path, a response surface and a Box-Cox profile."""

from collections.abc import Sequence

import polars as pl

from bigreg.models.least_squares.box_cox import Profile
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.paths.traced import Traced
from bigreg.models.least_squares.report.sections import overview
from bigreg.models.least_squares.surface.surface import Surface
from bigreg.report.document import (
    MAX_ROWS,
    Field,
    Lines,
    Section,
    Table,
    count,
    fraction,
    number,
    short,
    statistic,
)
from bigreg.report.sections import P, notes_section, variance_table


def path_sections(traced: Traced, title: str, notes: Sequence[str]) -> list[Section | None]:
    """The steps of a path, such as the lasso's, and the coefficients of its best step."""
    steps, chosen = traced.steps(), traced.chosen
    if "entered" in steps.columns:
        moves = [
            ", ".join([*(f"+ {name}" for name in entered), *(f"- {name}" for name in removed)])
            for entered, removed in steps.select("entered", "removed").iter_rows()
        ]
        steps = steps.with_columns(move=pl.Series(moves))
    fields = {
        "step": Field("Step", count),
        "move": Field("Change"),
        "penalty": Field("Penalty", short),
        "k": Field("k", "{:g}".format),
        "r_squared": Field("R²", fraction),
        "sigma": Field("Root MSE", number),
        "sbc": Field("SBC", statistic),
    }
    if traced.cv is not None:
        fields["cv"] = Field("CV SSE", number)
    estimates = traced.coefficients().filter(pl.col("step") == chosen)
    columns = {"term": Field("Term"), "estimate": Field("Estimate", number), "vif": Field("VIF", statistic)}
    counts, rule = traced.problem.moments.counts, "SBC" if traced.cv is None else "cross-validation"
    return [
        Lines(
            f"{title}: {_shortened(traced.problem.design.formula())}",
            [f"{counts.used:,} of {counts.read:,} rows used. Step {chosen} is best by {rule}."],
        ),
        Table.of("Steps", steps, _present(fields, steps), most=MAX_ROWS),
        Table.of(f"Coefficients at step {chosen}", estimates, _present(columns, estimates), most=MAX_ROWS),
        notes_section(notes),
    ]


def surface_sections(
    model: LeastSquaresFit, surface: Surface, coefficients: pl.DataFrame, notes: Sequence[str]
) -> list[Section | None]:
    """The tests, coefficients and stationary point of a quadratic response surface."""
    estimates = {
        "term": Field("Term"),
        "estimate": Field("Estimate", number),
        "std_error": Field("Std. err.", short),
        "t": Field("t", statistic),
        "p_value": P,
        "coded": Field("Coded", number),
    }
    return [
        overview(model),
        variance_table("Sequential tests", surface.tests()),
        variance_table("Tests of each factor", surface.factor_tests()),
        Table.of("Coefficients", coefficients, estimates),
        _stationary_section(surface),
        notes_section(notes),
    ]


def _stationary_section(surface: Surface) -> Section | None:
    if (response := surface.stationary_response()) is None:
        return None
    fields = {"factor": Field("Factor"), "coded": Field("Coded", fraction), "value": Field("Value", number)}
    values = surface.eigen().unique("axis", maintain_order=True)["eigenvalue"]
    footnote = f"The response there is {number(response)}. Eigenvalues: {', '.join(map(short, values))}."
    return Table.of(f"Stationary point: a {surface.kind}", surface.stationary_point(), fields, footnote)


def box_cox_sections(profile: Profile, formula: str, notes: Sequence[str]) -> list[Section | None]:
    """The best power with its interval, and the likelihood of the powers near it."""
    (best, *limits), counts = profile.peak, profile.problem.moments.counts
    low, high = ("off the grid" if limit is None else fraction(limit) for limit in limits)
    lines = [
        f"{counts.used:,} of {counts.read:,} rows used.",
        f"Best λ {fraction(best)}, with the {100 * profile.confidence:g}% interval {low} to {high}.",
    ]
    fields = {
        "power": Field("λ", "{:g}".format),
        "log_likelihood": Field("Log-likelihood", "{:,.2f}".format),
        "r_squared": Field("R²", fraction),
    }
    nearest = profile.table().sort((pl.col("power") - best).abs()).head(11).sort("power")
    return [
        Lines(f"Box-Cox: {_shortened(formula)}", lines),
        Table.of("Profile near the best λ", nearest, fields),
        notes_section(notes),
    ]


def _present(fields: dict[str, Field], frame: pl.DataFrame) -> dict[str, Field]:
    return {name: field for name, field in fields.items() if name in frame.columns}


def _shortened(formula: str) -> str:
    return formula if len(formula) <= 220 else f"{formula[:200]} ..."
