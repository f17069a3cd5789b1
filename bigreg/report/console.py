"""Text that standard output can encode, for consoles that lack Unicode."""

import sys

_SPELLINGS = {"²": "^2", "Δ": "Delta ", "λ": "lambda", "−": "-", "…": "...", "±": "+/-", "\xa0": " "}


def for_console(text: str) -> str:
    """The text with each character that standard output cannot encode spelt out, or escaped as \\u6e29."""
    encoding = getattr(sys.stdout, "encoding", None)
    if text.isascii() or not isinstance(encoding, str) or _encodes(text, encoding):
        return text
    return "".join(c if _encodes(c, encoding) else _SPELLINGS.get(c) or ascii(c)[1:-1] for c in text)


def _encodes(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return text.isascii()
    return True
