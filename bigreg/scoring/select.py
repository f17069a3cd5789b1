"""A SELECT that gives a table's own columns and then some expressions, but none of what they share."""

from collections.abc import Mapping

from bigreg.scoring.in_sql import VariablesInSql
from bigreg.scoring.predictor import Output
from bigreg.scoring.rescan import Scorable
from bigreg.sql.compiler import Layered, chained
from bigreg.sql.dialects import POSTGRES, SQLITE, Dialect, TableName

_NEXT = ",\n  "


def scoring_select(
    model: Scorable,
    outputs: Mapping[str, Output],
    table: TableName,
    dialect: Dialect,
    held_out: bool,
    effects: TableName | None = None,
) -> str:
    """The statement that `to_sql` returns."""
    dialect.require_distinct(list(outputs))
    scored = VariablesInSql(model, dialect, held_out, effects)
    expressions = [scored.output(output) for output in outputs.values()]
    names, rows = [dialect.identifier(name) for name in outputs], dialect.table(table)
    if dialect is SQLITE:
        # With neither LATERAL nor EXCLUDE, each variable must be a subquery on the row.
        singles = (Layered([expression]) for expression in expressions)
        texts = [
            f"({_chain(one, one.texts[0], None, dialect)})" if one.layers else one.texts[0] for one in singles
        ]
        return f"SELECT *{_NEXT}{_aliased(texts, names)}\nFROM {rows}"
    layered = Layered(expressions)
    items = _aliased(layered.texts, names)
    if not layered.layers:
        return f"SELECT *{_NEXT}{items}\nFROM {rows}"
    if dialect is POSTGRES:
        return (
            f"SELECT *\nFROM {rows}, LATERAL (\n{_chain(layered, items, None, dialect)}\n) AS _bigreg_scores"
        )
    return _chain(layered, f"* EXCLUDE ({', '.join(layered.names)}){_NEXT}{items}", rows, dialect)


def _aliased(texts: list[str], names: list[str]) -> str:
    return _NEXT.join(f"{text} AS {name}" for text, name in zip(texts, names, strict=True))


def _chain(layered: Layered, items: str, rows: str | None, dialect: Dialect) -> str:
    return chained(layered.select_lists(_NEXT), items, rows, dialect)
