"""The `.bigreg` methods of Polars frames."""

from __future__ import annotations

import functools
import inspect
from typing import Any

import polars as pl

import bigreg as br


@pl.api.register_dataframe_namespace("bigreg")
@pl.api.register_lazyframe_namespace("bigreg")
class Namespace:
    """`frame.bigreg.fit(...)` is `br.fit(frame, ...)`, and likewise for every verb that takes a source.

    `augment` and `predict` give the kind of frame that they are called on.
    """

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    def __getattr__(self, name: str) -> Any:
        if not _is_verb(name):
            raise AttributeError(f".bigreg has no {name!r}.")
        bound = functools.partial(getattr(br, name), self._frame)
        bound.__doc__ = bound.func.__doc__
        return bound

    def __dir__(self) -> list[str]:
        return ["augment", "predict", *filter(_is_verb, dir(br))]

    def augment(
        self, formula: str | None = None, *, variables: Any = None, prefix: str = "", **options: Any
    ) -> pl.DataFrame | pl.LazyFrame:
        """Fit by least squares now, with the options of `br.fit`, and add the residual variables."""
        return self._alike(
            br.fit(self._frame, formula, **options).augment(variables=variables, prefix=prefix)
        )

    def predict(self, fit: br.Result[Any]) -> pl.DataFrame | pl.LazyFrame:
        """Add the predictions of a fitted model."""
        if not isinstance(fit, br.Result):
            raise br.ModelError(f"predict takes a Fit or another Result, not {type(fit).__name__}.")
        return self._alike(fit.predict(self._frame))

    def _alike(self, result: pl.LazyFrame) -> pl.DataFrame | pl.LazyFrame:
        return result.collect() if isinstance(self._frame, pl.DataFrame) else result


def _is_verb(name: str) -> bool:
    member = getattr(br, name) if name in dir(br) else None
    return inspect.isfunction(member) and "formula" in inspect.signature(member).parameters
