"""Branch and bound over subsets, on many nodes at once so that NumPy does the work.

A node has taken some candidates, refused some, and left the rest open. It holds a factor of the open
columns and the response, less their fit to those taken. No subset below it fits better than taking all
that is open. That bound comes from QR, so it holds for collinear and aliased columns too. Where the
columns are well conditioned, a subset must also pay for the open ones that it leaves out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bigreg.errors import ModelError
from bigreg.models.least_squares.search.omissions import Omissions
from bigreg.numerics.aliasing import ROUNDING
from bigreg.numerics.arrays import Floats, Indices, Mask

MAX_NODES = 5_000_000
BATCH_VALUES = 200_000

Sets = NDArray[np.int64]
"""Sets of candidates, a bit for each."""

Widths = tuple[int, ...]


class Nodes(NamedTuple):
    """Nodes of the search tree that have one shape. The first axis of each array runs over the nodes."""

    factor: Floats
    sizes: Floats
    """What the rounding of each column of the factor is proportional to."""

    open: Indices
    """The candidates, in the order of their columns."""

    taken: Sets
    needed: Sets
    """What the taken ones must not be without."""

    rank: Indices
    bound: Floats
    """An SSE that no subset below the node can beat."""

    def at(self, chosen: Any) -> Nodes:
        """The nodes that a mask or an index picks."""
        return Nodes._make(array[chosen] for array in self)

    @property
    def sse(self) -> Floats:
        """The residual sum of squares of the subset that each node has taken so far."""
        return np.sum(self.factor[:, :, -1] ** 2, axis=1)

    @property
    def refused(self) -> Sets:
        """The candidates that are neither taken nor open."""
        return ~(self.taken | np.sum(1 << self.open, axis=1))


class Ranking(Protocol):
    """Keeps the best subsets so far, and so tells the search which branches are worth following."""

    def offer(self, taken: Sets, sse: Floats, rank: Indices) -> None:
        """Keep whichever of these subsets are among the best."""

    def could_improve(self, nodes: Nodes, rises: Floats | float = 0.0) -> Mask:
        """Whether taking more of the open candidates might give a subset worth keeping.

        `rises` adds to each node's bound, for taking 1, 2, … of them.
        """


def search(
    root: Nodes, widths: Sequence[int], needs: Sets, ranking: Ranking, advance: Callable[[int], None]
) -> None:
    """Offer the ranking every subset that it may want.

    `widths` and `needs` are each candidate's number of columns and its prerequisites. `advance` is told of
    each batch of branches, by their number.
    """
    waiting: dict[Widths, list[Nodes]] = defaultdict(list, {tuple(widths): [root]})
    visited = 0
    while waiting:
        # Small batches at first reach good subsets soon, and those prune the rest.
        shape, nodes = _next_batch(waiting, 16 + visited // 16)
        nodes = nodes.at(ranking.could_improve(nodes))
        if (visited := visited + len(nodes.rank)) > MAX_NODES:
            raise ModelError(
                f"the search passed its limit of {MAX_NODES:,} branches, as too many subsets fit about "
                'equally well. Narrow it with sizes= or include=, or use method="stepwise" or br.lasso.'
            )
        advance(len(nodes.rank))
        for rest, refusing, taking in _branches(nodes, shape, needs, ranking):
            whole = taking.at(taking.needed & ~taking.taken == 0)
            ranking.offer(whole.taken, whole.sse, whole.rank)
            for child in (taking, refusing):
                alive = ranking.could_improve(child) & (child.needed & child.refused == 0)
                if alive.any():
                    waiting[rest].append(child.at(alive))


def _next_batch(waiting: dict[Widths, list[Nodes]], wanted: int) -> tuple[Widths, Nodes]:
    """The deepest full batch, which keeps the waiting nodes few, or else the shallowest one."""

    def room(shape: Widths) -> int:
        return min(wanted, 1 + BATCH_VALUES // (sum(shape) + 1) ** 2)

    full = [shape for shape, parts in waiting.items() if sum(len(part.rank) for part in parts) >= room(shape)]
    shape = min(full, key=len) if full else max(waiting, key=len)
    nodes = Nodes._make(np.concatenate(arrays) for arrays in zip(*waiting.pop(shape), strict=True))
    if len(nodes.rank) <= room(shape):
        return shape, nodes
    order = np.argsort(nodes.bound)
    waiting[shape].append(nodes.at(order[room(shape) :]))
    return shape, nodes.at(order[: room(shape)])


def _branches(
    nodes: Nodes, shape: Widths, needs: Sets, ranking: Ranking
) -> Iterator[tuple[Widths, Nodes, Nodes]]:
    """Split each node on its most useful candidate, as refusing that one raises the bound most."""
    if not len(nodes.rank):
        return
    widths = np.array(shape)
    starts = np.cumsum(widths) - widths
    omissions = Omissions.of(nodes.factor)
    # Leaving a candidate out costs no less than leaving out its first column.
    alive = ranking.could_improve(nodes, omissions.at_least(starts)[:, ::-1])
    nodes, worth = nodes.at(alive), np.add.reduceat(omissions.singly()[alive], starts, axis=1)
    if needs.any():
        worth[needs[nodes.open] & nodes.refused[:, None] != 0] = np.inf
    choice = worth.argmax(axis=1)
    for width in np.unique(widths[choice]).tolist():
        alike = widths[choice] == width
        part, chosen = nodes.at(alike), choice[alike]
        rest = list(shape)
        rest.remove(width)
        columns = _moved_back(sum(shape), starts[chosen], width)
        columns = np.column_stack([columns, np.full(len(chosen), sum(shape))])
        factor = np.take_along_axis(part.factor, columns[:, None, :], axis=2)
        part = part._replace(
            factor=np.asarray(np.linalg.qr(factor, mode="r")),
            sizes=np.take_along_axis(part.sizes, columns, axis=1),
            open=np.take_along_axis(part.open, _moved_back(len(shape), chosen, 1), axis=1),
        )
        yield tuple(rest), _refusing_last(part, width), _taking_last(part, width, needs)


def _moved_back(count: int, starts: Indices, width: int) -> Indices:
    """For each start, an order of `count` places that has the run from there at the end."""
    front = np.arange(count - width)
    return np.hstack([front + width * (front >= starts[:, None]), starts[:, None] + np.arange(width)])


def _without_last(nodes: Nodes, width: int) -> Nodes:
    gone = np.s_[-1 - width : -1]
    return nodes._replace(
        factor=np.delete(nodes.factor, gone, axis=2),
        sizes=np.delete(nodes.sizes, gone, axis=1),
        open=nodes.open[:, :-1],
    )


def _refusing_last(nodes: Nodes, width: int) -> Nodes:
    bound = np.sum(nodes.factor[:, -1 - width :, -1] ** 2, axis=1)
    return _same_height(_without_last(nodes._replace(bound=np.maximum(bound, nodes.bound)), width), width)


def _taking_last(nodes: Nodes, width: int, needs: Sets) -> Nodes:
    factor, sizes, rank = nodes.factor, nodes.sizes, nodes.rank
    for column in range(-1 - width, -1):
        pivot = factor[:, :, column]
        squares = np.sum(pivot**2, axis=1)
        adds = squares > (ROUNDING * sizes[:, column]) ** 2
        slopes = pivot[:, None, :] @ factor / np.where(adds, squares, np.inf)[:, None, None]
        factor = factor - pivot[:, :, None] * slopes
        sizes, rank = np.hypot(sizes, slopes[:, 0] * sizes[:, column, None]), rank + adds
    unit = nodes.open[:, -1]
    taken = Nodes(
        factor, sizes, nodes.open, nodes.taken | 1 << unit, nodes.needed | needs[unit], rank, nodes.bound
    )
    useful = (rank > nodes.rank) | (np.bitwise_or.reduce(needs) >> unit & 1 == 1)
    return _same_height(_without_last(taken.at(useful), width), width)


def _same_height(nodes: Nodes, width: int) -> Nodes:
    """One row more than columns, whatever the width just decided, so that nodes of a shape can be joined."""
    if width == 1:
        return nodes
    return nodes._replace(factor=np.pad(np.linalg.qr(nodes.factor, mode="r"), ((0, 0), (0, 1), (0, 0))))
