"""Finding and counting bytes quickly enough to check every row without holding up the parser."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

Positions = NDArray[np.intp]
Codes = NDArray[np.uint8]
Mask = NDArray[np.bool_]

PIECE_BYTES = 1 << 19


def pieces(codes: Codes, overlap: int = 0) -> Iterator[tuple[int, Codes]]:
    """Parts small enough that masks of them stay in the processor's cache, each with its start."""
    return ((at, codes[at : at + PIECE_BYTES + overlap]) for at in range(0, len(codes), PIECE_BYTES))


def positions_of(byte: int, codes: Codes) -> Positions:
    """The indices at which a byte occurs."""
    return np.concatenate([np.flatnonzero(piece == byte) + at for at, piece in pieces(codes)])


class Tally:
    """How many marked bytes lie before a position, counted 64 at a time."""

    def __init__(self, codes: Codes, mark: Callable[[Codes], Mask]) -> None:
        bits = [np.packbits(mark(piece), bitorder="little") for _, piece in pieces(codes)]
        padding = np.zeros(8 - sum(map(len, bits)) % 8, np.uint8)
        self._words = np.concatenate([*bits, padding]).view("<u8")
        self._totals = np.zeros(len(self._words) + 1, np.int32)
        np.cumsum(np.bitwise_count(self._words), dtype=np.int32, out=self._totals[1:])

    def before(self, positions: Positions) -> Positions:
        """The number of marked bytes before each of these positions."""
        words = positions >> 6
        lower_bits = (np.uint64(1) << (positions & 63).astype(np.uint64)) - np.uint64(1)
        return np.add(self._totals[words], np.bitwise_count(self._words[words] & lower_bits), dtype=np.intp)
