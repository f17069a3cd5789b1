"""Rows that were deleted in place in a .sas7bdat file, which the reading library takes for data."""

from typing import Literal

from bigreg.errors import DataError
from bigreg.sources.storage import File

_LARGEST_PAGE = 1 << 24
_ROW_SIZE_SIGNATURE = b"\xf7" * 4


def require_no_deleted_rows(file: File) -> None:
    """Refuse a SAS file that still holds rows which are marked as deleted."""
    if deleted := _deleted_rows(file):
        raise DataError(
            f"{file.name} still holds {deleted:,} row{'s' * (deleted != 1)} deleted in SAS, which bigreg "
            "cannot tell from the others. Copy it in SAS, which drops them: data new; set old; run;"
        )


def _deleted_rows(file: File) -> int:
    """The count follows that of all rows, in the subheader of the first page that gives the size of a row."""
    with file.open() as stream:
        header = stream.read(288)
        if header[12:16] != b"\xc2\xea\x81\x60" or len(header) < 288:
            return 0
        word = 8 if header[32:33] == b"3" else 4
        padding = 4 if header[35:36] == b"3" else 0
        order: Literal["little", "big"] = "little" if header[37] else "big"

        def number(data: bytes, at: int, size: int) -> int:
            return int.from_bytes(data[at : at + size], order)

        stream.seek(min(number(header, 196 + padding, 4), file.size()))
        page = stream.read(min(number(header, 200 + padding, 4), _LARGEST_PAGE))
    for subheader in range(number(page, 4 * word + 4, 2)):
        start = number(page, 4 * word + 8 + 3 * word * subheader, word)
        if _ROW_SIZE_SIGNATURE in page[start : start + word]:
            return number(page, start + 7 * word, word)
    return 0
