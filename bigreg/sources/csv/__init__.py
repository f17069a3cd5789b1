"""Delimited text, as people save it: bytes → lines → rows → typed columns."""

from bigreg.sources.csv.options import CsvOptions
from bigreg.sources.csv.source import CsvSource, csv

__all__ = ["CsvOptions", "CsvSource", "csv"]
