"""The prediction of a mixed model, which includes the random effects of each row's levels."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from bigreg.models.common.predictor import LinearPredictor
from bigreg.models.mixed.terms import RandomTerm
from bigreg.numerics.arrays import Floats
from bigreg.scoring.predictor import Computed
from bigreg.sql.compiler import Value, joined, sql

if TYPE_CHECKING:
    from bigreg.models.mixed.state import MixedState
    from bigreg.scoring.in_sql import VariablesInSql
    from bigreg.scoring.variables import RowVariables


class MixedPredictor(LinearPredictor):
    """Gives `pred` and `resid`. It has no limits, as those of the fixed part alone would mislead."""

    predictions = ("pred",)

    def __init__(self, model: MixedState) -> None:
        super().__init__(model)
        design, products = model.moments.design, list[str]()
        self.needs = (*design.roles, *design.keys)
        self.text_columns = [name for random in model.random for name in random.factor.text_columns(design)]
        for grouping, random in zip(model.groupings, model.random, strict=True):
            places = [(term, j) for term in grouping.terms for j in range(len(term.names))]
            for (term, j), effects in zip(places, random.estimates, strict=True):
                n, where = len(products), {"group": grouping.name, "term": term.names[j]}
                self.forms[f"b{n}"] = random.factor.lookup(effects, where, unseen=0.0)
                self.forms[f"z{n}"] = Computed(partial(_column, term, j), partial(_column_in_sql, term, j))
                products.append(f"b{n}" if j < term.coding.design.intercept else f"b{n} * z{n}")
        # With an offset, the response that was fitted is y less that.
        self.define(random=" + ".join(products), pred="eta + random", resid="y - deviation - random")

    @property
    def has_level(self) -> bool:
        """Random effects have the mean 0, so the fixed terms alone predict for a typical level."""
        return True


def _column(term: RandomTerm, j: int, variables: RowVariables) -> Floats:
    return term.columns(variables.rows)[j]


def _column_in_sql(term: RandomTerm, j: int, variables: VariablesInSql) -> Value:
    row, coding = variables.row, term.coding
    column = coding.columns[j - coding.design.intercept]
    factors = [row.product(column.product)] if column.product else []
    if column.levels:
        known = [key for key in coding.seen if key.column_set == column.column_set]
        branches = " ".join(f"WHEN {{{i}}} THEN {int(key == column)}" for i, key in enumerate(known))
        tests = (joined("AND", [row.has(*pair) for pair in key.levels]) for key in known)
        factors.append(sql(f"CASE {branches} END", *tests))
    return joined("*", factors)
