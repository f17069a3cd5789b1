"""A model's variables on a run of rows, each computed when first asked for."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bigreg.design.block import DesignBlock
from bigreg.design.rows import Rows
from bigreg.formula.evaluate import evaluate
from bigreg.formula.nodes import Column, Native
from bigreg.numerics.arrays import Floats, Mask
from bigreg.scoring.predictor import Computed, Linear, Output, Predictor


class RowVariables:
    """A model's variables on a run of rows, each computed when first asked for.

    `variables["cook"]` is an array with a value for each row, NaN where it is undefined.
    """

    def __init__(self, predictor: Predictor, block: DesignBlock, counted: Mask) -> None:
        self._predictor = predictor
        self.block, self.rows = block, block.rows
        self.counted = counted
        """The rows that went into the fit. Under pairwise deletion some of them are incomplete."""

        g = self.rows.reg_weight
        self._values: dict[str, Any] = {
            "y": block.y if counted.all() else np.where(np.isfinite(block.y), block.y, np.nan),
            "g": np.float64(1) if g is None else np.where((g > 0) & (g < np.inf), g, np.nan),
        }

    @property
    def batch(self) -> pl.DataFrame:
        """The columns as they were read."""
        assert self.rows.batch is not None
        return self.rows.batch

    @cached_property
    def fitted(self) -> Mask:
        """The counted rows that have the response and every predictor."""
        fitted = self.counted & ~np.isnan(self._values["y"])
        return fitted if self.block.complete is None else fitted & self.block.complete

    @cached_property
    def all_fitted(self) -> bool:
        return bool(self.fitted.all())

    @cached_property
    def cases(self) -> Floats:
        """Each row's case weight, and 0 if it has none."""
        c = self.rows.case_weight
        return np.ones(self.rows.size) if c is None else np.where((c > 0) & (c < np.inf), c, 0.0)

    def on_fitted(self, values: Floats) -> Floats:
        """The values, with 0 on the rows that were not fitted."""
        return values if self.all_fitted else np.where(self.fitted, values, 0.0)

    def __getitem__(self, name: str) -> Floats:
        value = self._value(name)
        return self._blanked(np.full(self.rows.size, value)) if np.ndim(value) == 0 else value

    def on(self, rows: Rows) -> RowVariables:
        """The variables if the rows had the same X, but these roles."""
        other = RowVariables(self._predictor, replace(self.block, rows=rows), self.counted)
        other._values["deviation"] = self["deviation"]
        return other

    def supposing(self, deviation: Floats) -> RowVariables:
        """The variables if `deviation` had these values."""
        other = RowVariables(self._predictor, self.block, self.counted)
        other._values["deviation"] = deviation
        return other

    def column(self, output: Output) -> Floats:
        """The values of one column of `augment`."""
        if output.coefficient is None:
            return self[output.variable]
        if output.coefficient < 0:
            return np.full(self.rows.size, np.nan)
        return self[output.variable][output.coefficient]

    def _value(self, name: str) -> Any:
        if name not in self._values:
            self._values[name] = self._computed(name)
        return self._values[name]

    def _computed(self, name: str) -> Any:
        predictor = self._predictor
        if name in predictor.constants:
            return np.float64(predictor.constants[name])
        if name not in predictor.formulas:
            if role := predictor.coding.design.roles.get(name):
                values = self.rows.values_of(role.key)
                return values if self.all_fitted else np.where(np.isfinite(values), values, np.nan)
            form = predictor.prepared(name)
            if isinstance(form, Computed):
                return self._blanked(form.values(self))
            return self._blanked(
                self.block.times(form.weights) if isinstance(form, Linear) else form.of(self.block)
            )
        fitted, *held_out = predictor.trees(name)
        if not held_out or self.all_fitted:
            return evaluate(fitted, self._lookup)
        otherwise = evaluate(held_out[0], self._lookup)
        if not self.fitted.any() and np.ndim(otherwise):
            return otherwise
        return np.where(self.fitted, evaluate(fitted, self._lookup), otherwise)

    def _lookup(self, leaf: Column | Native) -> Any:
        assert isinstance(leaf, Column)
        return self._value(leaf.name)

    def _blanked(self, values: Floats) -> Floats:
        return values if self.block.complete is None else np.where(self.block.complete, values, np.nan)
