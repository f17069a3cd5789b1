"""Rewrites quotation marks as RFC 4180 has them, which is the only way that Polars reads safely."""

import re

import numpy as np
from numpy.typing import NDArray

from bigreg.errors import DataError

QUOTE, LINE_FEED, RETURN = b'"\n\r'
QUOTED = rb'"(?:[^"]++|"")*+"'


def is_regular(codes: NDArray[np.uint8], quotes: NDArray[np.intp], separator: str) -> bool:
    """Whether every quote opens a field, closes one, or is doubled inside one."""
    is_boundary = np.zeros(256, dtype=bool)
    is_boundary[[ord(separator), LINE_FEED, QUOTE]] = True
    opening, closing = quotes[0::2], quotes[1::2]
    after = closing + 1
    after += codes[after] == RETURN
    follows_return = (after > closing + 1) & (codes[after] != LINE_FEED)
    # Before position 0 comes the last byte, which is a line feed.
    return bool(is_boundary[codes[opening - 1]].all() and (is_boundary[codes[after]] & ~follows_return).all())


def without_backslashes(data: bytes, separator: str) -> bytes:
    """The lines with quotes doubled, if they escape them with a backslash as Spark and R do.

    A backslash may also just end a field, as in "C:\\", so lines that are valid as they stand are kept.
    """
    if b'\\"' not in data:
        return data

    def is_valid(lines: bytes) -> bool:
        codes = np.frombuffer(lines, np.uint8)
        return is_regular(codes, np.flatnonzero(codes == QUOTE), separator)

    if is_valid(data) and data.count(b'"') % 2 == 0:
        return data
    doubled = b"\\\\".join(part.replace(b'\\"', b'""') for part in data.split(b"\\\\"))
    return doubled if is_valid(doubled) else data


def regularised(data: bytes, separator: str, first_line: int, name: str) -> bytes:
    """The same lines without padding around quoted fields, and with stray quotes (5" disk) escaped."""
    mark = re.escape(separator.encode())
    padding = rb"[%s\r]*+" % b" \t".replace(separator.encode(), b"")
    field = re.compile(
        rb"(?<![^%(mark)s\n])(?:%(padding)s(?:"
        rb"(?P<quoted>%(quoted)s)%(padding)s(?=[%(mark)s\n])"
        rb'|(?P<unfinished>"(?:[^"]++|"")*+\Z)'
        rb'|(?P<unclosed>"(?![^"%(mark)s\n]*+")))'
        rb'|(?P<stray>[^"%(mark)s\n]*+"[^%(mark)s\n]*+))'
        % {b"mark": mark, b"padding": padding, b"quoted": QUOTED}
    )

    def mend(match: re.Match[bytes]) -> bytes:
        if match["unclosed"]:
            raise unclosed_quote(first_line + data.count(b"\n", 0, match.start()), name)
        if match["stray"]:
            return b'"%s"' % match["stray"].strip().replace(b'"', b'""')
        return match["quoted"] or match["unfinished"]

    return field.sub(mend, data)


def single_spaced(data: bytes) -> bytes:
    """The lines of columns that are lined up with spaces, with just one space between fields."""
    if b'"' not in data:
        return b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
    spaces = re.compile(rb'((?<![^ \n])(?:%s|"[^"]*+\Z))|^ ++| ++(?=\r?$)|( ) ++' % QUOTED, re.MULTILINE)
    return spaces.sub(rb"\1\2", data)


def unclosed_quote(line: int, name: str) -> DataError:
    """The error for a quoted field that does not end."""
    return DataError(
        f"a quotation mark in the row at line {line} of {name} is not closed where its field ends. "
        'Close it, and double any that belongs to the text ("").'
    )
