"""The fitted rows of a model that reads them again and again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigreg.design.block import DesignBlock
from bigreg.design.coding import Coding
from bigreg.design.rows import Rows
from bigreg.errors import DataError
from bigreg.formula.design import ColumnKey, Term
from bigreg.formula.parser import Parser
from bigreg.models.least_squares.problem import Problem
from bigreg.models.least_squares.solution import Solution, solve
from bigreg.moments.accumulation import Accumulation
from bigreg.moments.gather import require_responses
from bigreg.moments.reducer import MomentsReducer
from bigreg.numerics.arrays import Floats, Mask
from bigreg.numerics.newton import Newton
from bigreg.options import require_count, require_number
from bigreg.passes.options import DEFAULTS, IterationOptions
from bigreg.passes.plan import Plan, make_plan
from bigreg.passes.reducers import Reducer, Sum
from bigreg.passes.rows import RowReader
from bigreg.passes.sample import Sample
from bigreg.passes.scan import Origin, Scan
from bigreg.scoring.rescan import BLOCK_VALUES
from bigreg.sources.base import Source
from bigreg.sources.cache import CachedSource, cached


def plan_for(
    verb: str, source: Any, formula: str | None, options: IterationOptions, parser: type[Parser] = Parser
) -> Plan:
    """Check the options and the formula of a model with one response, such as "br.glm"."""
    given = DEFAULTS | dict(options)
    require_count("max_iterations", given["max_iterations"], least=1)
    require_number("convergence", given["convergence"], 1e-14, 1)
    plan = make_plan(source, formula, options, parser=parser)
    require_responses(plan.design, verb)
    return plan


@contextmanager
def observed(plan: Plan, options: IterationOptions, *riders: Reducer[Rows, Any]) -> Iterator[Observations]:
    """Make the first pass, which the `riders` share. The cache lasts until the context ends."""
    with cached(plan.source, plan.columns, options.get("cache")) as source:
        yield Observations(plan, source, options, riders)


@dataclass(frozen=True)
class Requirement:
    """A rider that refuses the first fitted row on which `fails` is true. `explain` says what and why."""

    reader: RowReader
    fails: Callable[[Rows], Mask]
    explain: Callable[[Rows, int], tuple[str, str]]
    in_order = False

    def empty(self) -> None:
        return None

    def add(self, _: None, rows: Rows, /) -> None:
        if self.fails(rows).any() and (rows := self.reader.complete(rows)).size and self.fails(rows).any():
            at = int(self.fails(rows).argmax())
            fault, advice = self.explain(rows, at)
            raise DataError(f"{fault} at row {rows.numbers[at]:,}, counted from 0. {advice}")

    def merge(self, *_: None) -> None:
        return None


class Observations:
    """What the first pass learnt, and further passes over `DesignBlock`s that hold only fitted rows.

    If the sample has every row, those passes read nothing.
    """

    def __init__(
        self, plan: Plan, source: Source, options: IterationOptions, riders: Sequence[Reducer[Rows, Any]]
    ) -> None:
        self.plan, self._source, self._options = plan, source, DEFAULTS | dict(options)
        self.seed, self.passes = plan.rules.seed, plan.passes + 1
        sampler = Sample(plan.reader, self.seed)
        running, drawn, *self.shared = replace(plan.scan(), source=source, numbered=True).reduce(
            MomentsReducer(plan.reader), sampler, *riders
        )
        notes = tuple(dict.fromkeys((*plan.notes, *source.notes)))
        self.moments = Accumulation(
            plan.design, plan.rules, running.result(), notes, plan.origin, plan.storage
        )
        self.moments.require_rows()
        self.sample = sampler.rows(drawn)
        self.is_small = self.sample.size == self.moments.counts.used
        self._origin = (
            Origin.of(source, plan.origin.progress) if isinstance(source, CachedSource) else plan.origin
        )
        self._blocks: tuple[Coding, list[DesignBlock]] | None = None

    def narrowed(self, reader: RowReader, dropped: int) -> Observations:
        """Make the first pass again, with a reader that leaves out so many of the fitted rows."""
        self._source.require_another_pass()
        options: Any = self._options
        fewer = Observations(replace(self.plan, reader=reader), self._source, options, ())
        if fewer.moments.counts.used != self.moments.counts.used - dropped:
            raise _changed(self._source.name)
        fewer.passes += self.passes
        return fewer

    @cached_property
    def solution(self) -> Solution:
        """The least-squares fit of all the terms, which chooses the columns and sets aliased ones aside."""
        return solve(Problem.of(self.moments, self.plan.design), self.plan.design.terms)

    def solution_of(self, terms: Sequence[Term]) -> Solution:
        """The same for some of the terms."""
        return solve(Problem.of(self.moments, self.plan.design, terms), terms)

    def newton(self, **settings: Any) -> Newton:
        """A driver with the user's limits."""
        limits: Any = self._options["max_iterations"], self._options["convergence"]
        return Newton(limits[0], limits[1], not self.is_small, **settings)

    def mean(self, key: str) -> float:
        """The weighted mean of a numeric response or role."""
        return self.moments.marginals([ColumnKey(key)])[1].item()

    def sampled(self, coding: Coding | None = None) -> list[DesignBlock]:
        """The sample in blocks, by default with the columns of `solution`."""
        coding = coding or self.solution.coding
        if not self._blocks or self._blocks[0] is not coding:
            rows, size = self.sample, _block_rows(coding)
            runs = (rows.take(slice(start, start + size)) for start in range(0, rows.size, size))
            self._blocks = coding, [coding.block(run, finite=True) for run in runs]
        return self._blocks[1]

    def sum(self, summarise: Callable[[DesignBlock], Any], **how: Any) -> Any:
        """The sum of what a function makes of each block. `how` is as for `reduce`."""
        return self.reduce(Sum(summarise), **how)[0]

    def reduce(
        self,
        *reducers: Reducer[DesignBlock, Any],
        coding: Coding | None = None,
        on_sample: bool = False,
        label: str = "Fitting",
    ) -> list[Any]:
        """The final state of each reducer. They are pickled for Spark, so none may hold this object."""
        coding = coding or self.solution.coding
        if on_sample or self.is_small:
            states = [reducer.empty() for reducer in reducers]
            with np.errstate(all="ignore"):
                for block in self.sampled(coding):
                    states = [one.add(state, block) for one, state in zip(reducers, states, strict=True)]
            return states
        self.passes += 1
        self._source.require_another_pass()
        scan = Scan(
            self._origin,
            self._source,
            self.plan.columns,
            _Coder(self.plan.reader, coding),
            coding.size,
            _block_rows(coding),
            numbered=True,
            keyed=bool(coding.design.keys),
            proof=_Unchanged(self.moments, self._source.name),
            label=label,
        )
        return scan.reduce(*map(_OnBlocks, reducers))


def _block_rows(coding: Coding) -> int:
    return max(256, BLOCK_VALUES // max(coding.dense_width, 20, coding.size // 8))


class _Run(NamedTuple):
    block: DesignBlock | None
    sums: Floats
    """The number of fitted rows, and the weighted sum of each product."""


@dataclass(frozen=True)
class _Coder:
    reader: RowReader
    coding: Coding

    def __call__(self, batch: pl.DataFrame, start: int) -> _Run:
        rows = self.reader.read(batch, start)
        with np.errstate(all="ignore"):
            sums = _sums(rows)
            keep, _ = self.reader.mask(rows, np.flatnonzero(~np.isfinite(sums)))
            if keep is not None:
                sums = _sums(rows := rows.take(np.flatnonzero(keep)))
        block = self.coding.block(rows, finite=True) if rows.size else None
        return _Run(block, np.append(np.nan if block and block.unseen else rows.size, sums))


def _sums(rows: Rows) -> Floats:
    weight = rows.weight
    return np.array([values.sum() if weight is None else values @ weight for values in rows.products])


@dataclass(frozen=True)
class _OnBlocks:
    reducer: Reducer[DesignBlock, Any]

    @property
    def in_order(self) -> bool:
        return self.reducer.in_order

    def empty(self) -> Any:
        return self.reducer.empty()

    def add(self, state: Any, run: _Run, /) -> Any:
        with np.errstate(all="ignore"):
            return self.reducer.add(state, run.block) if run.block else state

    def merge(self, state: Any, other: Any, /) -> Any:
        return self.reducer.merge(state, other)


@dataclass(frozen=True)
class _Unchanged:
    """The proof that a pass had as many fitted rows as the first, with the same means."""

    moments: Accumulation
    source_name: str
    in_order = False

    def empty(self) -> Floats:
        return np.zeros(1 + len(self.moments.design.products))

    def add(self, sums: Floats, run: _Run, /) -> Floats:
        return sums + run.sums

    def merge(self, sums: Floats, other: Floats, /) -> Floats:
        return sums + other

    def verify(self, sums: Floats, /) -> None:
        keys = [ColumnKey(key) for key in self.moments.design.products]
        weight, mean, spread = self.moments.marginals(keys)
        known = np.array([key in self.moments.column_keys for key in keys], np.bool_)
        same = np.abs(sums[1:] / weight - mean) <= 1e-9 * spread + 1e-11 * np.abs(mean)
        if sums[0] != self.moments.counts.used or not same[known].all():
            raise _changed(self.source_name)


def _changed(source_name: str) -> DataError:
    return DataError(f"{source_name} gave other rows than in the first pass. Fit again, with cache=True.")
