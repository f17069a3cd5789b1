"""The residual variables of a run of rows, each computed when first asked for."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from bigreg.formula.evaluate import evaluate
from bigreg.formula.nodes import Column, Native
from bigreg.models.least_squares.fit import LeastSquaresFit
from bigreg.models.least_squares.residuals.formulas import constants, formulas, unit_errors
from bigreg.numerics.arrays import Floats, Mask
from bigreg.passes.rows import Rows
from bigreg.scoring.predictors import Predictors


class Scorer:
    """What the formulas need of a model."""

    def __init__(self, model: LeastSquaresFit) -> None:
        self.solution = model.solution
        self.formulas = formulas(model.solution.robust is not None)
        self.constants = {name: np.float64(value) for name, value in constants(model).items()}
        self.pulls = self.solution.uncentred(self.solution.root)
        self.unit_errors = unit_errors(model)


class RowVariables:
    """`scored["cook"]` is an array with a value for each row, NaN where it is undefined."""

    def __init__(self, scorer: Scorer, rows: Rows, predictors: Predictors, y: Floats, counted: Mask) -> None:
        self._scorer = scorer
        self.rows = rows
        self.centred = predictors.centred
        self.complete = predictors.complete
        self.counted = counted
        """The rows that went into the moments. Under pairwise deletion some of them are incomplete."""

        g = rows.reg_weight
        self._values: dict[str, Any] = {
            **scorer.constants,
            "y": y,
            "g": np.float64(1) if g is None else np.where((g > 0) & (g < np.inf), g, np.nan),
        }

    @cached_property
    def fitted(self) -> Mask:
        fitted = self.counted & ~np.isnan(self._values["y"])
        return fitted if self.complete is None else fitted & self.complete

    @cached_property
    def cases(self) -> Floats:
        """Each row's case weight, and 0 if it has none."""
        c = self.rows.case_weight
        return np.ones(self.rows.size) if c is None else np.where((c > 0) & (c < np.inf), c, 0.0)

    @cached_property
    def whitened(self) -> Floats:
        """Kᵀ[1, z] for each row: coordinates in which M is the identity."""
        return self._through(self._scorer.solution.root)

    def __getitem__(self, name: str) -> Floats:
        value = self._value(name)
        if np.ndim(value) == 0:
            value = self._blanked(np.full(self.rows.size, value))
        return value

    def _value(self, name: str) -> Any:
        if name not in self._values:
            formula = self._scorer.formulas.get(name)
            self._values[name] = self._by_formula(name) if formula else self._blanked(self._input(name))
        return self._values[name]

    def _by_formula(self, name: str) -> Any:
        fitted, *held_out = self._scorer.formulas[name]
        if not held_out or self.fitted.all():
            return evaluate(fitted, self._lookup)
        otherwise = evaluate(held_out[0], self._lookup)
        if not self.fitted.any() and np.ndim(otherwise):
            return otherwise
        return np.where(self.fitted, evaluate(fitted, self._lookup), otherwise)

    def _lookup(self, leaf: Column | Native) -> Any:
        assert isinstance(leaf, Column)
        return self._scorer.unit_errors[:, None] if leaf.name == "unit_error" else self._value(leaf.name)

    def _input(self, name: str) -> Floats:
        solution = self._scorer.solution
        match name:
            case "deviation":
                return solution.slopes @ self.centred
            case "spread" if solution.restrictions:
                return _squares(self.whitened) - solution.intercept / solution.problem.stats.weight
            case "spread":
                return _squares(self.whitened[solution.intercept :])
            case "pull":
                return self._scorer.pulls @ self.whitened
            case "robust":
                return _squares(self._through(solution.error_root))
        raise KeyError(name)

    def _through(self, root: Floats) -> Floats:
        if not self._scorer.solution.intercept:
            return root.T @ self.centred
        product = root[1:].T @ self.centred
        for row in np.flatnonzero(root[0]):
            product[row] += root[0, row]
        return product

    def _blanked(self, values: Floats) -> Floats:
        return values if self.complete is None else np.where(self.complete, values, np.nan)


def _squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->j", matrix, matrix)
