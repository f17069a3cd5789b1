"""The best subsets of the candidate terms, as SAS's SELECTION=RSQUARE, ADJRSQ and CP."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import polars as pl

from bigreg.errors import ModelError, listed, quoted
from bigreg.formula.design import Design, Term
from bigreg.formula.request import find_terms
from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.criteria import MEASURES, Criteria
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.search.branching import MAX_NODES, Nodes, Sets, search
from bigreg.models.least_squares.solution import EXACT, residual_sizes, screen, solve
from bigreg.models.least_squares.unit_columns import UnitColumns
from bigreg.numerics.arrays import Floats, Indices, Mask, table
from bigreg.options import require_count
from bigreg.passes.progress import progress_bar

SubsetCriterion = Literal["cp", "adj_r_squared", "aic", "sbc", "r_squared"]
MAX_CANDIDATES = 40


@dataclass(frozen=True)
class Wanted:
    """Which subsets to list. It is checked before any row is read."""

    criterion: str
    best: int
    sizes: Sequence[int] | None

    @classmethod
    def of(cls, criterion: str, best: int, sizes: int | Iterable[int] | None) -> Wanted:
        """Check the options of `br.subsets`."""
        if criterion not in (known := get_args(SubsetCriterion)):
            raise ModelError(f"criterion= is one of {listed(known)}, not {quoted(criterion)}.")
        require_count("best", best, least=1)
        if sizes is not None:
            sizes = list(sizes) if isinstance(sizes, Iterable) else [sizes]
            for size in sizes:
                require_count("sizes", size)
        return cls(criterion, best, sizes)


def forced_terms(design: Design, include: str | Iterable[str]) -> set[Term]:
    """The terms of `include`, with their groups and margins. Refuses too many candidates besides."""
    forced, more = set[Term](), set(find_terms(design, include, "include="))
    while more:
        forced |= more
        more = {term for group in design.groups.values() if forced.intersection(group) for term in group}
        if design.hierarchy:
            more |= {term for term in design.terms if any(outer.contains(term) for outer in forced)}
        more -= forced
    grouped = sum(len(group) - 1 for group in design.groups.values() if forced.isdisjoint(group))
    if (count := len(design.terms) - len(forced) - grouped) > MAX_CANDIDATES:
        raise ModelError(
            f"there are {count:,} candidates, and an exact search has a limit of {MAX_CANDIDATES}. Use "
            'br.fit with method="stepwise", or br.lasso; or settle some terms with include= or groups=.'
        )
    return forced


def best_subsets(
    problem: Problem, wanted: Wanted, forced: set[Term], progress: bool | None = None
) -> pl.DataFrame:
    """The table of `br.subsets`. Every subset holds the terms `forced`."""
    criteria = Criteria(problem)
    if not criteria.total:
        raise ModelError(
            f"the response {quoted(problem.names[problem.y])} is constant, so no subset is best."
        )
    criteria.require(wanted.criterion)
    candidates = _Candidates(_coded_apart(problem), forced)
    ranking = _Best(candidates, wanted, criteria)
    root = candidates.root()
    ranking.offer(root.taken, root.sse, root.rank)
    # The search's length is unknown, so the bar runs to the limit at which it would give up.
    with progress_bar(
        progress, "Searching subsets, up to the limit", "branches", lambda: MAX_NODES
    ) as advance:
        search(root, candidates.widths, candidates.needs, ranking, advance)
    subsets = [candidates.units_in(taken) for taken in ranking.in_order()]
    units = problem.units
    solutions = (
        solve(candidates.problem, (term for u in subset for term in units[u].terms)) for subset in subsets
    )
    sse, rank = np.reshape([(solution.sse, solution.rank) for solution in solutions], (-1, 2)).T
    labels = {
        "size": pl.Series([len(subset) for subset in subsets], dtype=pl.Int64),
        "terms": pl.Series([[units[u].name for u in subset] for subset in subsets], dtype=pl.List(pl.String)),
    }
    return table(labels, **criteria.values(MEASURES, sse, rank), sse=sse)


def subset_warnings(problem: Problem) -> Iterator[str]:
    """What the user should be warned of, in the data or in the list of subsets."""
    yield from remarks.problem_warnings(problem)
    full = solve(problem, problem.design.terms)
    if full.df_residual <= 0:
        yield "The candidates leave no residual degrees of freedom. Only subsets that leave some are listed."
        return
    if full.aliased:
        yield (
            f"{listed(problem.names[j] for j in full.aliased)} can be made of earlier terms. "
            "A subset is not listed if one of its terms is wholly aliased with the others."
        )
    if not full.sse:
        yield "Some subsets fit perfectly, so their information criteria are undefined."


def _coded_apart(problem: Problem) -> Problem:
    """Code each unit against only those that are sure to be with it, so that a subset is its own fit."""
    coding = UnitColumns(problem)
    needs = enumerate(problem.prerequisites)
    return problem.with_columns(column for unit, needed in needs for column in coding.coded(unit, needed))


class _Candidates:
    """The units that the search decides on, narrowest first."""

    def __init__(self, problem: Problem, forced: set[Term]) -> None:
        self.problem = problem
        self.forced = problem.units_of(forced)
        free = (u for u, unit in enumerate(problem.units) if unit.columns and u not in self.forced)
        self.units = sorted(free, key=lambda u: len(problem.units[u].columns))
        self.widths = [len(problem.units[u].columns) for u in self.units]
        bits = {unit: 1 << position for position, unit in enumerate(self.units)}
        needs = [sum(bits.get(other, 0) for other in problem.prerequisites[u]) for u in self.units]
        self.needs = np.array(needs, np.int64)
        self._margins = set().union(*problem.prerequisites)

    def units_in(self, taken: int) -> list[int]:
        return sorted([*self.forced, *(unit for bit, unit in enumerate(self.units) if taken >> bit & 1)])

    def _columns(self, units: Iterable[int]) -> list[int]:
        return [column for unit in units for column in self.problem.units[unit].columns]

    def root(self) -> Nodes:
        """The node at which the search starts, where only the forced units are in the model."""
        problem = self.problem
        trailing = [*self._columns(self.units), problem.y]
        reduced = screen(problem, self._columns(sorted(self.forced)), trailing)
        scale = np.append(np.sqrt(problem.squares[trailing[:-1]]), 1)
        scale[scale == 0] = 1
        sizes = residual_sizes(problem, reduced, trailing)
        factor = np.linalg.qr(reduced.residual / scale, mode="r")
        rank = len(reduced.kept) + problem.intercept
        fields = (factor, sizes / scale, np.arange(len(self.units)), 0, 0, rank, 0.0)
        return Nodes._make(np.array([value]) for value in fields)

    def has_idle_unit(self, taken: int, rank: int) -> bool:
        """Whether a unit adds nothing to the subset's others, and is neither included nor a margin."""
        units, rank = self.units_in(taken), rank - self.problem.intercept
        return rank < len(self._columns(units)) and any(
            len(screen(self.problem, self._columns(u for u in units if u != unit)).kept) >= rank
            for unit in units
            if unit not in self.forced and unit not in self._margins
        )


class _Best:
    """The best subsets so far: one list, or for R² a list for each size."""

    def __init__(self, candidates: _Candidates, wanted: Wanted, criteria: Criteria) -> None:
        self._candidates, self._wanted, self._criteria = candidates, wanted, criteria
        self._by_size = wanted.criterion == "r_squared"
        sizes = len(candidates.forced) + np.arange(len(candidates.units) + 1)
        allowed = sizes > 0 if wanted.sizes is None else np.isin(sizes, wanted.sizes)
        if wanted.sizes is not None and not allowed.any():
            raise ModelError(f"sizes= must hold a number of terms from {sizes[0]} to {sizes[-1]}.")
        # By the number of candidates taken, the loss that a subset must beat.
        self._limits = np.where(allowed, np.inf, -np.inf)
        self._lists: dict[int, list[tuple[float, int]]] = {}
        problem = candidates.problem
        self._rank_limit = min(problem.cases, problem.stats.rows + 1)
        # Exact fits tie at this SSE, so that the smaller one wins.
        self._floor = (EXACT * problem.sizes[problem.y]) ** 2

    def _loss(self, sse: Floats, rank: Indices) -> Floats:
        sse = np.maximum(sse, self._floor)
        if not self._by_size:
            # Adjusted R² ranks as sigma does, which keeps its digits near an exact fit.
            name = "sigma" if self._wanted.criterion == "adj_r_squared" else self._wanted.criterion
            sse = self._criteria.loss(name, sse, rank)
        return np.where(rank < self._rank_limit, sse, np.inf)

    def offer(self, taken: Sets, sse: Floats, rank: Indices) -> None:
        loss, counts = self._loss(sse, rank), np.bitwise_count(taken)
        better = np.flatnonzero(loss < self._limits[counts])
        for i in better[np.argsort(loss[better])]:
            if loss[i] < self._limits[counts[i]] and not self._candidates.has_idle_unit(taken[i], rank[i]):
                self._keep(float(loss[i]), int(taken[i]))

    def _keep(self, loss: float, taken: int) -> None:
        kept = self._lists.setdefault(taken.bit_count() if self._by_size else 0, [])
        bisect.insort(kept, (loss, taken))
        del kept[self._wanted.best :]
        if len(kept) == self._wanted.best:
            sizes = taken.bit_count() if self._by_size else slice(None)
            self._limits[sizes] = np.minimum(self._limits[sizes], kept[-1][0])

    def could_improve(self, nodes: Nodes, rises: Floats | float = 0.0) -> Mask:
        more = np.arange(1, nodes.open.shape[1] + 1)
        # Each candidate adds a coefficient, but for a margin, which may be aliased.
        margins = int(np.bitwise_or.reduce(self._candidates.needs)).bit_count()
        loss = self._loss(nodes.bound[:, None] + rises, nodes.rank[:, None] + np.maximum(more - margins, 0))
        return np.any(loss < self._limits[np.bitwise_count(nodes.taken)[:, None] + more], axis=1)

    def in_order(self) -> list[int]:
        """The subsets kept, list by list and best first, each as a mask of bits."""
        return [taken for size in sorted(self._lists) for _, taken in self._lists[size]]
