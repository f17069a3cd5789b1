"""Makes variables of the names, Polars expressions and selectors that options such as `x=` take."""

import hashlib
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

import polars as pl

from bigreg.errors import FormulaError, quoted, suggestion
from bigreg.formula.design import Variable
from bigreg.formula.nodes import Column, Native, backticked
from bigreg.formula.parser import Scope

Selection = str | pl.Expr | Iterable[str | pl.Expr]

_PRINTED = re.compile(r'col\("(?P<column>.*?)"\)|(?P<text>"[^"]*")|\)(?P<operator> \S+ )\(|dyn \w+: |[][]')


def as_list(option: object) -> list[Any]:
    """An option that takes one item or several, as a list. A generator is used up, so call it once."""
    return [option] if isinstance(option, str | pl.Expr) or not isinstance(option, Iterable) else list(option)


def readable(expression: pl.Expr | str) -> str:
    """An expression as shown to a user: `cw > 1`, where Polars prints `[(col("cw")) > (dyn int: 1)]`."""

    def plain(match: re.Match[str]) -> str:
        if (name := match["column"]) is not None:
            return name if name.isidentifier() else backticked(name)
        return match["text"] or match["operator"] or ""

    printed = str(expression)
    text = _PRINTED.sub(plain, printed)
    return text[1:-1] if printed.startswith("[(") and printed.endswith(")]") else text.removeprefix(".")


def is_text(dtype: pl.DataType) -> bool:
    """Whether the type holds text, which makes a column categorical."""
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def is_number(dtype: pl.DataType) -> bool:
    """Whether the type can be read as numbers. A Boolean can, and so can a column of only nulls."""
    return dtype.is_numeric() or isinstance(dtype, pl.Boolean | pl.Null)


def variables_of(
    selection: Selection, role: str, scope: Scope, schema: pl.Schema, reserved: Collection[str] = ()
) -> list[Variable]:
    """The variables that an option names. A selector passes over the `reserved` columns."""
    variables = []
    for item in as_list(selection):
        if isinstance(item, str):
            variables.append(scope.variable(known_column(item, role, scope.columns)))
        elif not isinstance(item, pl.Expr):
            raise FormulaError(f"{role} takes column names or Polars expressions, not {type(item).__name__}.")
        elif item.meta.is_column():
            variables.append(scope.variable(known_column(item.meta.output_name(), role, scope.columns)))
        elif item.meta.is_column_selection():
            names = _outputs(item, role, schema)
            variables += [scope.variable(name) for name in names if name not in reserved]
        else:
            variables += native_variables(item, role, schema)
    return variables


def known_column(name: str, role: str, columns: Collection[str]) -> str:
    """The name, if there is such a column. Otherwise an error names the option, its `role`."""
    if name not in columns:
        raise FormulaError(f"{role} names no column: there is no {quoted(name)}. {suggestion(name, columns)}")
    return name


def native_variables(expression: pl.Expr, role: str, schema: pl.Schema) -> list[Variable]:
    """A variable for each output of a Polars expression, which must work on each row alone."""
    outputs, shown = _outputs(expression, role, schema), readable(expression)
    if not _is_row_separable(expression, schema):
        raise FormulaError(
            f"{role} holds {quoted(shown)}, whose value on a row depends on other rows, so it would "
            "differ from batch to batch. Compute it first, with pl.scan_parquet(...).with_columns(...)."
        )
    columns, digest = _inputs(expression, schema), _digest(expression)
    variables = []
    for output, dtype in outputs.items():
        renamed = output not in (*columns, "literal") or not expression.meta.undo_aliases().meta.eq(
            expression
        )
        name = output if renamed else f"({shown})[{output}]" if len(outputs) > 1 else shown
        node = Native(f"{name}#{digest}", expression, output, columns)
        variables.append(Variable(name, (node,), is_text(dtype)))
    return variables


def dtype_of(node: Column | Native, schema: pl.Schema) -> pl.DataType:
    """The type of a column, or of an expression's output, on a source with this schema."""
    if isinstance(node, Column):
        return schema[node.name]
    return _outputs(node.expression, "a term", schema)[node.output]


def _is_row_separable(expression: pl.Expr, schema: pl.Schema) -> bool:
    if hasattr(expression.meta, "is_row_separable"):
        return expression.meta.is_row_separable(schema=schema)
    # Older releases tell it by their plans: a limit moves ahead only of what works on each row alone.
    plan = pl.LazyFrame(schema=schema).with_columns(expression).head(1).explain()
    return not plan.startswith("SLICE")


def _inputs(expression: pl.Expr, schema: pl.Schema) -> tuple[str, ...]:
    """The columns to compute it on. Polars does not tell which ones a selector within it matches."""
    if not expression.meta.has_multiple_outputs():
        return tuple(dict.fromkeys(expression.meta.root_names()))

    def matches(among: Iterable[str]) -> list[str]:
        frame = pl.LazyFrame(schema={name: schema[name] for name in among})
        return [name for leaf in _selections(expression) for name in frame.select(leaf).collect_schema()]

    with suppress(pl.exceptions.PolarsError):
        matched = matches(schema)
        columns = tuple(name for name in schema if name in matched)
        # A selector by position would match others among fewer columns.
        if columns and matches(columns) == matched:
            return columns
    return tuple(schema)


def _selections(expression: pl.Expr) -> Iterator[pl.Expr]:
    if expression.meta.is_column_selection():
        yield expression
    else:
        for inner in expression.meta.pop():
            yield from _selections(inner)


def _digest(expression: pl.Expr) -> str:
    """Tells apart expressions that print alike."""
    try:
        return hashlib.sha256(expression.meta.serialize()).hexdigest()[:12]
    except (pl.exceptions.PolarsError, ImportError):
        return f"{id(expression):x}"


def _outputs(expression: pl.Expr, role: str, schema: pl.Schema) -> pl.Schema:
    if not expression.meta.has_multiple_outputs():
        for name in expression.meta.root_names():
            known_column(name, role, schema)
    try:
        return pl.LazyFrame(schema=schema).select(expression).collect_schema()
    except pl.exceptions.PolarsError as error:
        shown, cause = quoted(readable(expression)), str(error).partition("\n")[0]
        raise FormulaError(f"{role} holds {shown}, which Polars refuses: {cause}") from None
