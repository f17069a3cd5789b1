"""What the name of a file or folder says about its contents."""

import os
import re

COMPRESSIONS = (".gz", ".gzip", ".zst", ".zstd")
DELIMITED = (".csv", ".tsv", ".tab")

# Markers of Spark and Hive, locks of office programs, and the litter of operating systems.
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_metadata|_common_metadata|_committed|_started|~\$|\._|\.~|Thumbs\.db$|desktop\.ini$"
    r"|.*(\.crc|_\$folder\$)$"
)
_DOCUMENT = re.compile(
    r"(read_?me|licen[cs]e|changelog|notice|makefile)(\.txt)?$"
    r"|.*\.(md|rst|pdf|docx?|pptx?|html?|png|jpe?g|gif|svg|py|pyc|ipynb|r|rmd|do|sas|sps|sql|sh"
    r"|log|ya?ml|toml|ini|cfg|lock|md5|sha256|sas7bcat)$",
    re.IGNORECASE,
)
_WORK_FOLDER = re.compile(r"\.|_temporary$|_spark_metadata$|_delta_log$|__MACOSX$|__pycache__$")


def suffix_of(path: str) -> str:
    """The suffix that tells the format, in lower case, looking past that of a compression."""
    stem, suffix = os.path.splitext(path.lower())
    return os.path.splitext(stem)[1] if suffix in COMPRESSIONS else suffix


def is_bookkeeping(name: str) -> bool:
    """Whether a file is one that programs leave beside the data for their own use."""
    return _BOOKKEEPING.match(name) is not None


def is_document(name: str) -> bool:
    """Whether a file is prose, a picture, a script or a setting, and so surely no table."""
    return _DOCUMENT.match(name) is not None


def is_work_folder(name: str) -> bool:
    """Whether a folder belongs to a program, so that whatever it holds is no part of the data."""
    return _WORK_FOLDER.match(name) is not None


def is_hidden_folder(name: str) -> bool:
    """Whether Spark and Hive would pass over a folder. A partition such as `_year=2025` is not hidden."""
    return "=" not in name and name.startswith((".", "_"))
