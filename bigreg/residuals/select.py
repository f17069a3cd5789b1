"""A SELECT that gives a table's own columns and then some expressions, but none of what they share."""

from collections.abc import Mapping

from bigreg.formula.dialects import POSTGRES, SQLITE, Dialect, TableName
from bigreg.formula.sql import Layered, Sql
from bigreg.linear.model import Model
from bigreg.residuals.formulas import Output
from bigreg.residuals.in_sql import ScoredInSql

_NEXT = ",\n  "


def scoring_select(
    model: Model, outputs: Mapping[str, Output], table: TableName, dialect: Dialect, held_out: bool
) -> str:
    dialect.require_distinct(list(outputs))
    scored = ScoredInSql(model, dialect, held_out)
    expressions = [scored.output(output) for output in outputs.values()]
    source, own, opening = dialect.table(table), "*", ""
    if dialect is SQLITE:
        texts = [_self_contained(expression) for expression in expressions]
    else:
        layered = Layered(expressions)
        texts, layers = layered.texts, layered.select_lists(_NEXT)
        if layers and dialect is POSTGRES:
            laterals = (
                f",\nLATERAL (SELECT {layer}{dialect.fence}) AS _step_{i}" for i, layer in enumerate(layers)
            )
            own, source = f"{source}.*", source + "".join(laterals)
        elif layers:
            opening, source = _steps(layers, source, dialect), f"_bigreg_step_{len(layers) - 1}"
            own = f"* EXCLUDE ({', '.join(layered.names)})"
    items = (f"{text} AS {dialect.identifier(name)}" for text, name in zip(texts, outputs, strict=True))
    return f"{opening}SELECT {_NEXT.join([own, *items])}\nFROM {source}"


def _self_contained(expression: Sql) -> str:
    """SQLite has neither LATERAL nor EXCLUDE, so each variable is a subquery on the row."""
    layered = Layered([expression])
    if not layered.layers:
        return layered.texts[0]
    steps = _steps(layered.select_lists(_NEXT), None, SQLITE)
    return f"({steps}SELECT {layered.texts[0]} FROM _bigreg_step_{len(layered.layers) - 1})"


def _steps(layers: list[str], first: str | None, dialect: Dialect) -> str:
    inputs = [first, *(f"_bigreg_step_{i}" for i in range(len(layers) - 1))]
    selects = (
        f"*, {layer} FROM {rows}" if rows else layer for layer, rows in zip(layers, inputs, strict=True)
    )
    return (
        "WITH "
        + ",\n".join(f"_bigreg_step_{i} AS (SELECT {s}{dialect.fence})" for i, s in enumerate(selects))
        + "\n"
    )
