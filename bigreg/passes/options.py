"""The options that verbs share, with the help that each verb shows for them."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypedDict

import polars as pl

from bigreg.formula.design import Level
from bigreg.formula.expressions import Selection
from bigreg.formula.parser import Parser
from bigreg.formula.request import Request
from bigreg.options import F, checked
from bigreg.passes.rules import Missing
from bigreg.sources.paths import PathLike
from bigreg.sources.storage import StorageOptions


class RowOptions(TypedDict, total=False):
    """The options of every model."""

    y: Selection | None
    x: Selection | None
    intercept: bool | None
    levels: Mapping[str, Sequence[Level]] | None
    case_weight: str | pl.Expr | None
    reg_weight: str | pl.Expr | None
    fit_on: str | pl.Expr | None
    progress: bool | None
    storage_options: StorageOptions | None


class IterationOptions(RowOptions, total=False):
    """The options of the models that read the rows more than once."""

    max_iterations: int
    convergence: float
    seed: int
    cache: bool | PathLike | None


class Options(RowOptions, total=False):
    """The options of the verbs that work on moments."""

    groups: Mapping[str, Sequence[str]] | None
    hierarchy: bool | None
    missing: Missing
    folds: str | pl.Expr | int | None
    seed: int
    pushdown: bool | None


DEFAULTS: dict[str, Any] = {"intercept": True, "hierarchy": True, "missing": "listwise", "seed": 0}
DEFAULTS |= {"max_iterations": 100, "convergence": 1e-8}
_HELP = {
    "y": "The response, in place of a formula: a column's name or a Polars expression.",
    "x": "The predictors, in place of a formula: names, Polars expressions or selectors.",
    "intercept": "Whether the model has an intercept.",
    "levels": 'Every level of a categorical, the reference first, as in {"size": ["S", "M", "L"]}.',
    "case_weight": "A column or expression that says how many cases each row stands for.",
    "reg_weight": "A column or expression by which each row's variance is divided.",
    "fit_on": "A SQL condition or Polars expression. Other rows are held out: scored, but not fitted.",
    "progress": "Whether long passes show a bar. By default they do on a terminal or in a notebook.",
    "storage_options": "The keys and the endpoint for s3:// paths.",
    "groups": 'Terms that enter and leave a search together, as in {"weather": ["wind", "rain"]}.',
    "hierarchy": "Whether an interaction enters after the terms that it contains, and leaves before them.",
    "missing": '"listwise" drops a row that lacks any value. Numeric terms allow "pairwise" and "mean" too.',
    "folds": "A column of folds, or a number of pseudo-random ones, for cross-validation.",
    "seed": "Picks whatever is pseudo-random: the folds, or the sample from which iteration starts.",
    "max_iterations": "A fit that has not converged after this many steps is refused.",
    "convergence": "Iteration stops once no estimate would move by more than this many standard errors.",
    "cache": "Whether the first pass keeps the used columns for the others, or the folder to keep them in.",
    "pushdown": "Whether a database computes the sums itself. By default only a remote server does.",
}


def verb(shared: Any = Options, **defaults: Any) -> Callable[[F], F]:
    """Mark a public verb whose `**options` are those of `shared`.

    Its signature then lists them, its docstring explains them after "Args:", and others are refused.
    `defaults` are shown in place of the usual ones.
    """

    def decorate(function: F) -> F:
        signature, public = inspect.signature(function), checked(function)
        own = {name: p for name, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
        kinds = {
            name: getattr(kind, "__forward_arg__", kind)
            for name, kind in shared.__annotations__.items()
            if name not in own
        }
        added = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=(DEFAULTS | defaults).get(name), annotation=kind
            )
            for name, kind in kinds.items()
        ]
        vars(public)["__signature__"] = signature.replace(parameters=[*own.values(), *added])
        before, *rest = re.split(r"(?=\n\n(?:Returns|Example):)", inspect.cleandoc(function.__doc__ or ""))
        lines = (f"    {name}: {_HELP[name]}" for name in kinds if name in _HELP)
        public.__doc__ = "\n".join([before, *lines]) + "".join(rest)
        return public

    return decorate


def request_of(formula: str | None, options: Options, parser: type[Parser] = Parser) -> Request:
    """The formula with those of the options that shape a design."""
    shaping: dict[str, Any] = {f.name: options.get(f.name) for f in fields(Request)}
    shaping.update(formula=formula, parser=parser)
    return Request(**shaping)
