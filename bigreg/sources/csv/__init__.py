"""Reads delimited text as people save it: from bytes to lines, to rows, and to typed columns."""

from bigreg.sources.csv.options import CsvOptions
from bigreg.sources.csv.source import CsvSource, csv

__all__ = ["CsvOptions", "CsvSource", "csv"]
