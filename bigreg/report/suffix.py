"""Keeps a report, which is HTML, from being saved under the name of another format."""

import os

from bigreg.errors import DataError, quoted

# A list of formats, so that a dot within a name, as in "report.v2", does no harm.
_OTHER_FORMATS = """
    pdf ps eps doc docx odt rtf pages ppt pptx odp xls xlsx xlsm xlsb ods epub mht mhtml
    md markdown rmd qmd rst tex typ txt text log ipynb py r sql xml yaml yml toml
    png jpg jpeg gif svg webp bmp tif tiff emf wmf
    csv tsv tab dat json jsonl ndjson parquet pq arrow ipc feather orc avro db duckdb sqlite sqlite3
    sav zsav por spv dta sas7bdat xpt rds rdata pkl pickle zip gz bz2 xz zst tar 7z
"""


def require_html_name(path: object) -> None:
    """Raise DataError if the path ends in the suffix of another format, such as .pdf."""
    if not isinstance(path, str | os.PathLike):
        return
    stem, suffix = os.path.splitext(os.fsdecode(path))
    if suffix[1:].lower() in _OTHER_FORMATS.split():
        name = os.path.basename(stem).removesuffix(".html")
        way = " For a PDF, print the page from a browser." if suffix.lower() == ".pdf" else ""
        raise DataError(
            f"a report is an HTML page, and cannot be written as {quoted(name + suffix)}. "
            f"Name it {quoted(name + '.html')}.{way}"
        )
