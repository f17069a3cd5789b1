"""Keeping a spreadsheet from running the text of a CSV file as formulas."""

import polars as pl

from bigreg.errors import listed, warn

_DIGITS = r"[.,]?[0-9]([0-9.,]|[ '\u{a0}\u{202f}][0-9]{3})*(e[+-]?[0-9]+)?%?"
_HARMLESS = rf"(?i)^([=+@-]|[+-]({_DIGITS}|inf|infinity)) *$"


class FormulaEscaper:
    """Puts a `'` before each text or header that starts like a formula, and remembers in which columns."""

    def __init__(self) -> None:
        self._changed: dict[str, None] = {}

    def escaped(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        """The same rows, still streamed, with their text and their header escaped."""
        schema = frame.collect_schema()
        texts = [name for name, dtype in schema.items() if dtype in (pl.String, pl.Categorical, pl.Enum)]

        def escape(batch: pl.DataFrame) -> pl.DataFrame:
            return batch.with_columns(self._column(batch.get_column(name)) for name in texts)

        if texts:
            as_text = pl.Schema({**schema, **dict.fromkeys(texts, pl.String())})
            frame = frame.map_batches(escape, schema=as_text, streamable=True, projection_pushdown=False)
        names = pl.Series(schema.names())
        headers = names.filter(_is_formula(names)).to_list()
        self._changed |= dict.fromkeys(headers)
        return frame.rename({name: f"'{name}" for name in headers}) if headers else frame

    def _column(self, column: pl.Series) -> pl.Series:
        # A Series' own methods take a name such as `^x$` for a pattern.
        text = column.alias("").cast(pl.String)
        if (formulas := _is_formula(text)).any():
            self._changed[column.name] = None
            text = ("'" + text).zip_with(formulas, text)
        return text.alias(column.name)

    def warn(self, target: str) -> None:
        """Give one warning, if anything was escaped."""
        if self._changed:
            warn(
                f"In {target}, text in {listed(self._changed)} that a spreadsheet would run as a formula "
                "now starts with '. To write it unchanged, pass escape_formulas=False."
            )


def _is_formula(text: pl.Series) -> pl.Series:
    signed = text.str.head(1).is_in(["=", "+", "-", "@"]).fill_null(False)
    return signed & ~text.str.contains(_HARMLESS) if signed.any() else signed
