"""Proof that a second pass saw the rows that were fitted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigreg.models.least_squares.solution import Solution
from bigreg.scoring.variables import RowVariables


@dataclass(frozen=True)
class Audit:
    read: int = 0
    used: int = 0
    sums: Any = 0.0
    """Weighted sums of each predictor and the response, about their centres."""

    sse: float = 0.0

    @classmethod
    def of(cls, scored: RowVariables, solution: Solution) -> Audit:
        weight, counted = scored.rows.weight, scored.counted
        weights = counted.astype(np.float64) if weight is None else np.where(counted, weight, 0.0)
        y, resid = scored["y"] - solution.problem.centre[solution.problem.y], scored["resid"]
        if not scored.fitted.all():
            y, resid = np.nan_to_num(y), np.where(scored.fitted, resid, 0.0)
        sums = np.append(scored.centred @ weights, y @ weights)
        return cls(scored.rows.size, int(np.count_nonzero(counted)), sums, float((resid * weights) @ resid))

    def __add__(self, other: Audit) -> Audit:
        return Audit(
            self.read + other.read, self.used + other.used, self.sums + other.sums, self.sse + other.sse
        )

    def difference(self, solution: Solution) -> str | None:
        """How these rows differ from all the fitted ones, if they do."""
        problem = solution.problem
        if self.used != (used := problem.moments.counts.used):
            return f"it has {self.used:,} rows to fit, and the fit had {used:,}"
        pairs, columns = problem.moments.totals.pairs, [*solution.kept, problem.y]
        at = problem.stats
        weight = pairs.select(problem.data.column_keys).weight.diagonal()[columns] if pairs else at.weight
        gaps = np.abs(self.sums / weight - (at.mean - problem.centre)[columns])
        slack = (1e-9 * np.sqrt(problem.squares) + 1e-13 * problem.sizes)[columns] / math.sqrt(at.weight)
        if (moved := ~(gaps <= slack)).any():
            return f'the mean of "{problem.names[columns[int(moved.argmax())]]}" is not what it was'
        rounding = 1e-12 * (problem.sizes[columns] @ np.append(np.abs(solution.slopes), 1))
        if (
            not pairs
            and abs(math.sqrt(self.sse) - math.sqrt(solution.sse)) > 1e-8 * math.sqrt(solution.sse) + rounding
        ):
            return "the residual sum of squares is not what it was"
        return None
