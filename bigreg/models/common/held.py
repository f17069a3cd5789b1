"""Some rows of a design matrix, held in memory from one pass to the next."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bigreg.design.block import DesignBlock
from bigreg.design.rows import Rows
from bigreg.numerics.arrays import Floats, Indices


def picked(block: DesignBlock, rows: Indices) -> DesignBlock:
    """A copy of these rows' X, response and weights, which keeps nothing else of their batch alive."""
    case, reg = (None if w is None else w[rows] for w in (block.rows.case_weight, block.rows.reg_weight))
    codes = [one._replace(index=one.index[rows]) for one in block.indicators]
    bare = Rows(range(len(rows)), {}, [], {}, case, reg)
    return DesignBlock(bare, block.y[rows], block.dense.take(rows, axis=1), codes, block.packing)


def stacked(blocks: Sequence[DesignBlock]) -> DesignBlock:
    """The X, response and weights of several blocks, as one."""

    def joined(arrays: Sequence[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays, axis=-1)

    parts = ((b.y, b.dense, b.rows.case_weight, b.rows.reg_weight) for b in blocks)
    y, dense, *weights = map(joined, zip(*parts, strict=True))
    codes = [
        one._replace(index=joined([block.indicators[j].index for block in blocks]))
        for j, one in enumerate(blocks[0].indicators)
    ]
    return DesignBlock(Rows(range(len(y)), {}, [], {}, *weights), y, dense, codes, blocks[0].packing)


def in_runs(block: DesignBlock, size: int = 16_384) -> Iterator[tuple[slice, DesignBlock]]:
    """Views of a long block, whose products need little more memory."""
    for rows in (slice(start, start + size) for start in range(0, len(block.y), size)):
        codes = [one.take(rows) for one in block.indicators]
        yield (
            rows,
            DesignBlock(block.rows.take(rows), block.y[rows], block.dense[:, rows], codes, block.packing),
        )


def or_ones(weights: Floats | None, block: DesignBlock) -> Floats:
    """The weights of a block's rows, which are 1 if it has none."""
    return np.ones(len(block.y)) if weights is None else weights


def hashes(block: DesignBlock) -> NDArray[np.uint64]:
    """64 bits for each row, which depend only on its X, its response and its weights."""
    weights = (w for w in (block.rows.case_weight, block.rows.reg_weight) if w is not None)
    mixed = np.zeros(len(block.y), np.uint64)
    for values in (block.y, *weights, *block.dense, *(one.index for one in block.indicators), 1.0):
        mixed ^= np.asarray(values + 0.0).view(np.uint64)
        for _ in range(2):
            mixed ^= mixed >> np.uint64(32)
            mixed *= np.uint64(0x9E3779B97F4A7C15)
    return mixed


def distinct(block: DesignBlock, amounts: Floats) -> tuple[Indices, Floats]:
    """The first of each set of equal rows, and each row of `amounts` summed over those sets."""
    _, first, sets = np.unique(hashes(block), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.array([np.bincount(sets, amount, len(first))[order] for amount in amounts])


def location_of(y: Floats, intercept: bool) -> tuple[float, float]:
    """A level to take from the response, so that an offset costs no digits, and a typical distance from it.

    Both are medians, which wild values leave alone.
    """
    level = float(np.quantile(y, 0.5, method="lower")) if intercept else 0.0
    gaps = np.abs(y - level)
    return level, float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if gaps.any() else 1.0
