"""A later pass, with a fitted model, over the rows that it fitted or over new ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import polars as pl

from bigreg.design.block import DesignBlock
from bigreg.design.rows import Rows
from bigreg.design.values import numbers_of
from bigreg.errors import DataError, ModelError, quoted, suggestion, warn
from bigreg.formula.design import ColumnKey, Design, Variable
from bigreg.formula.expressions import is_text
from bigreg.formula.nodes import Column, Learnt, Reading, inputs_of
from bigreg.formula.request import check_types
from bigreg.moments.accumulation import Accumulation
from bigreg.numerics.arrays import Indices, Mask
from bigreg.passes.rows import RowReader
from bigreg.passes.rules import RowRules, columns_read
from bigreg.passes.scan import Origin, Scan
from bigreg.scoring.audit import Audit
from bigreg.scoring.predictor import Predictor
from bigreg.scoring.variables import RowVariables
from bigreg.sources.base import Source
from bigreg.sources.opening import open_source
from bigreg.sources.storage import StorageOptions

BLOCK_VALUES = 700_000
_NULL = "Their variables are null."
_BEYOND = {
    "ns": ("outer knots", "The curve goes on there as a line."),
    "s": ("outer knots", "The curve goes on there as a line."),
    "bs": ("outer knots", "The curve goes on there as a cubic, which soon strays."),
    "cut": ("breaks", _NULL),
}


class Scorable(Protocol):
    """A fitted model, as far as scoring needs to know it."""

    @property
    def moments(self) -> Accumulation:
        """What its first pass learnt of the rows, and where they came from."""

    @property
    def predictor(self) -> Predictor:
        """The formulas by which it scores a row."""
        ...


M = TypeVar("M", bound=Scorable, covariant=True)
N = TypeVar("N", bound=Scorable)


class Rescan(Generic[M]):
    """Rows to be scored by a model: its `own`, some that it fitted, or new ones, which are `held_out`."""

    def __init__(
        self, model: M, origin: Origin, own: bool, held_out: bool, with_response: bool = True
    ) -> None:
        self.model, self.origin, self.own, self.held_out = model, origin, own, held_out
        self._predictor, moments, source = model.predictor, model.moments, origin.source
        design, rules = moments.design, replace(moments.rules, folds=None)
        if held_out:
            design, rules = _for_new_rows(self._predictor, rules, source.schema, with_response)
        if not own:
            variables = [*design.variables, *design.keys.values(), *rules.weights]
            source = _resolved(source, variables, moments, self._predictor.text_columns)
        self.source, condition = rules.fit_on.on(source) if rules.fit_on else (source, None)
        self.reader = RowReader(design, rules, condition)
        self._whole = False
        self._warned: set[str] = set()

    @staticmethod
    def of(model: N, data: Any, held_out: bool | None, storage: StorageOptions | None = None) -> Rescan[N]:
        """The rows that a user's `source=` and `held_out=` stand for, by default the model's own."""
        origin = chosen_rows(model.moments.origin, data, held_out, storage or model.moments.storage)
        return Rescan(model, origin, own=data is None, held_out=bool(held_out))

    @staticmethod
    def for_prediction(model: N, data: Any, storage: StorageOptions | None = None) -> Rescan[N]:
        """New rows to predict, whose response is not looked at."""
        origin = _origin_of(data, model.moments.origin, storage or model.moments.storage)
        return Rescan(model, origin, own=False, held_out=True, with_response=False)

    def prepare_for(self, variable: Variable) -> None:
        """Get ready to read the columns of a variable that is no part of the model."""
        self.source = self.source.resolve_types(columns_read(variable))
        check_types([variable], self.source.schema)

    def require_all_fitted(self, member: str) -> None:
        """Refuse the public `member`, which sums over exactly the fitted rows, if these may be others."""
        if self.held_out:
            raise ModelError(f"{member} describes the fitted rows, so held_out must be False.")
        if self.model.moments.totals.pairs:
            raise ModelError(f'{member} needs whole rows. Fit with missing="listwise" or "mean".')
        self._whole = True

    def scan(self, wide: bool = True) -> Scan[RowVariables]:
        """The pass. Without `wide`, the work promises to keep dummies as codes, and gets longer blocks."""
        coding = self._predictor.coding
        width = coding.size if wide else coding.dense_width
        most_rows = max(256, BLOCK_VALUES // max(width, 8))
        return Scan(
            self.origin,
            self.source,
            self.reader.columns,
            self.score,
            width,
            most_rows,
            proof=self.audit(),
            label="Scoring",
        )

    def audit(self) -> Audit | None:
        """The proof that these are the fitted rows; None if they are new."""
        if self.held_out:
            return None
        moments, response = self.model.moments, self._predictor.coding.design.responses[0]
        y_mean = moments.marginals([ColumnKey(response.key)])[1].item()
        return Audit(moments, self._predictor, self.source.name, self.own, self._whole, y_mean)

    def score(self, batch: pl.DataFrame, start: int) -> RowVariables:
        """The model's variables on a batch. `start` is the number of its first row."""
        rows = self.reader.read(batch, start)
        with np.errstate(all="ignore"):
            gaps = np.flatnonzero(~np.isfinite([values.sum() for values in rows.products]))
        counted = self._counted(rows, gaps)
        if not counted.all():
            self._warn_of_extrapolation(batch, counted)
        block = self._predictor.coding.block(self._substituted(rows, counted), finite=not len(gaps))
        return RowVariables(
            self._predictor,
            block if counted.all() and not block.unseen else self._vetted(block, counted),
            counted,
        )

    def _counted(self, rows: Rows, gaps: Indices) -> Mask:
        keep = None if self.held_out else self.reader.mask(rows, gaps)[0]
        keep = np.full(rows.size, not self.held_out) if keep is None else keep
        admitted = None if self.held_out else self._predictor.admits(rows)
        return keep if admitted is None else keep & admitted

    def _substituted(self, rows: Rows, counted: Mask) -> Rows:
        moments, response = self.model.moments, self._predictor.coding.design.responses[0].key
        if moments.rules.missing != "mean":
            return rows
        means = dict(zip(moments.design.products, moments.substitutes, strict=True))
        products = [
            # A mean stands in for the response only where the fit made it do so.
            np.where(np.isnan(values) & (counted if key == response else True), means[key], values)
            for key, values in zip(rows.positions, rows.products, strict=True)
        ]
        return rows._replace(products=products)

    def _vetted(self, block: DesignBlock, counted: Mask) -> DesignBlock:
        """Refuse, or blank and warn of, the rows for which the model has no estimate."""
        complete = np.ones_like(counted) if block.complete is None else block.complete
        if block.unseen and (self.held_out or (counted & ~complete).any()):
            raise DataError(
                f"{self.source.name} has {block.unseen}, which no fitted row had. "
                "Filter out or recode those rows."
            )
        if block.unseen:
            self._warn(
                "unseen", f"Rows that were not fitted have {block.unseen}, which has no estimate. {_NULL}"
            )
        estimable = self._predictor.coding.estimable(block.rows)
        if estimable is None or not (lost := complete & ~estimable & ~counted).any():
            return block
        self._warn(
            "aliased",
            f"Some rows of {self.source.name} cannot be predicted: on the fitted rows an aliased term was "
            f"a fixed combination of others, and on these it is not. {_NULL}",
        )
        return replace(block, complete=complete & ~lost)

    def _warn_of_extrapolation(self, batch: pl.DataFrame, counted: Mask) -> None:
        for variable in self._predictor.coding.design.variables:
            node = variable.nodes[0]
            if isinstance(node, Learnt) and node.function in _BEYOND and variable.key not in self._warned:
                x, (ends, outcome) = numbers_of(node.arguments[0], batch), _BEYOND[node.function]
                low, high = node.state[0], node.state[-1]
                below = x <= low if node.function == "cut" else x < low
                if ((below | (x > high)) & np.isfinite(x) & ~counted).any():
                    self._warn(
                        variable.key,
                        f"Some rows of {self.source.name} lie beyond the {ends} of {quoted(variable.name)}, "
                        f"{low:g} and {high:g}. {outcome}",
                    )

    def _warn(self, kind: str, message: str) -> None:
        # A sum over the fitted rows shows no variables of the others.
        if kind not in self._warned and not self._whole:
            self._warned.add(kind)
            warn(message)


def chosen_rows(
    own: Origin | None, data: Any, held_out: bool | None, storage: StorageOptions | None
) -> Origin:
    """The rows that a user's `source=` and `held_out=` stand for, given the fit's own."""
    if data is not None:
        if not isinstance(held_out, bool):
            raise ModelError(
                "with source=, say which rows these are: held_out=False for rows that were fitted, "
                "held_out=True for new ones. Their deletion statistics differ."
            )
        return _origin_of(data, own, storage)
    if own is None:
        raise ModelError("a loaded or merged fit has no rows of its own. Pass source= and held_out=.")
    if held_out:
        raise ModelError("held_out=True is for new rows. Pass them as source=.")
    own.source.require_another_pass()
    own.check()
    return own


def _origin_of(data: Any, own: Origin | None, storage: StorageOptions | None) -> Origin:
    source = open_source(data, storage)
    source.require_another_pass()
    return Origin.of(source, own.progress if own else None)


def require_columns(source: Source, columns: Sequence[str]) -> None:
    """Refuse a source that lacks one of the columns that the model needs."""
    schema = source.schema
    for name in columns:
        if name not in schema:
            hint = suggestion(name, schema)
            raise DataError(f"{source.name} lacks the column {quoted(name)}, which the model needs. {hint}")


def _for_new_rows(
    predictor: Predictor, rules: RowRules, schema: pl.Schema, with_response: bool
) -> tuple[Design, RowRules]:
    """New rows need only the model's predictors. The response and the weights count if they are there."""

    def present(variable: Variable | None) -> Variable | None:
        return variable if set(columns_read(variable)) <= set(schema) else None

    def wanted(variables: Mapping[str, Variable]) -> dict[str, Variable]:
        return {n: v for n, v in variables.items() if n in predictor.needs or (with_response and present(v))}

    design = predictor.coding.design
    design = replace(design, roles=wanted(design.roles), keys=wanted(design.keys))
    responses = design.responses if with_response and present(design.responses[0]) else ()
    weights = RowRules(present(rules.case_weight) if with_response else None, present(rules.reg_weight))
    return replace(design, responses=responses), weights


def _resolved(
    source: Source, variables: Sequence[Variable], moments: Accumulation, text_keys: Collection[str]
) -> Source:
    columns = columns_read(*variables)
    require_columns(source, columns)
    worded = {
        key
        for column_key in moments.column_keys
        for key, level in column_key.levels
        if isinstance(level, str)
    }
    coded = [v for v in variables if v.categorical and v.key in moments.design.categoricals]
    bare = [(v, v.nodes[0].name) for v in coded if isinstance(v.nodes[0], Column)]
    text = [name for v, name in bare if v.key in worded and not source.schema[name].is_temporal()]
    inputs = inputs_of(*(node for variable in variables for node in variable.nodes))
    text += [one.column for one in inputs if isinstance(one, Reading) and one.function == "=="]
    source = source.resolve_types(columns, [*text, *(name for name in text_keys if name in columns)])
    check_types(variables, source.schema)
    for variable, name in bare:
        dtype = source.schema[name]
        if dtype != pl.Null and (is_text(dtype) or dtype.is_temporal()) != (variable.key in worded):
            kind = "text" if variable.key in worded else "numbers"
            raise DataError(f"{quoted(name)} is {dtype} in {source.name}, but its fitted levels are {kind}.")
    return source
