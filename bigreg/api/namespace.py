"""The `.bigreg` methods of Polars frames."""

from typing import Any, Unpack

import polars as pl

from bigreg.api import verbs
from bigreg.api.fit import Fit, Variables
from bigreg.api.moments import Moments
from bigreg.errors import ModelError
from bigreg.passes.plan import Options


@pl.api.register_dataframe_namespace("bigreg")
@pl.api.register_lazyframe_namespace("bigreg")
class Namespace:
    """`augment` and `predict` give the kind of frame that they are called on."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    def fit(self, formula: str | None = None, **options: Any) -> Fit:
        return verbs.fit(self._frame, formula, **options)

    def accumulate(self, formula: str | None = None, **options: Unpack[Options]) -> Moments:
        return verbs.accumulate(self._frame, formula, **options)

    def augment(
        self, formula: str | None = None, *, variables: Variables = None, prefix: str = "", **options: Any
    ) -> pl.DataFrame | pl.LazyFrame:
        """Fit now, and add the residual variables."""
        return self._alike(self.fit(formula, **options).augment(variables=variables, prefix=prefix))

    def predict(self, fit: Fit) -> pl.DataFrame | pl.LazyFrame:
        if not isinstance(fit, Fit):
            raise ModelError(f"predict takes a Fit, not {type(fit).__name__}.")
        return self._alike(fit.predict(self._frame))

    def _alike(self, result: pl.LazyFrame) -> pl.DataFrame | pl.LazyFrame:
        return result.collect() if isinstance(self._frame, pl.DataFrame) else result
