"""SPSS portable files, whose user-missing values and value labels the reading library ignores."""

from bigreg.errors import DataError
from bigreg.sources.storage import File

_DICTIONARY_BYTES = 16 << 20
# The fields that follow the tag of each harmless record: s for a string, n for a number.
_RECORDS = {"1": "s", "2": "s", "3": "s", "4": "n", "5": "n", "6": "s", "7": "nsnnnnnn", "C": "s"}
_DATA, _DOCUMENTS = "F", "E"


def require_plain_values(file: File) -> None:
    """Refuse a .por file that declares missing values or labels, whose codes would pass for numbers."""
    with file.open() as stream:
        lines = stream.read(_DICTIONARY_BYTES).splitlines()
    text = b"".join(line.ljust(80) for line in lines).decode("latin-1")
    at = text.index("SPSSPORTA") + len("SPSSPORTA")

    def skip(fields: str) -> int:
        nonlocal at
        for field in fields:
            end = text.index("/", at)
            number = int(text[at:end], 30)
            at = end + 1 + (abs(number) if field == "s" else 0)
        return number if fields else 0

    skip("ss")
    while (tag := text[at]) != _DATA:
        at += 1
        if tag == _DOCUMENTS:
            skip("s" * min(skip("n"), len(text)))
        elif tag in _RECORDS:
            skip(_RECORDS[tag])
        else:
            raise DataError(
                f"{file.name} declares missing values or value labels, which bigreg cannot read from a "
                "portable file. Convert it: open it in SPSS or PSPP, and save it as .sav."
            )
