"""Checks of the options that users give: their names, and those that are numbers."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from bigreg.errors import ModelError, quoted, suggestion

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_WEIGHTS = (
    "Say which kind: case_weight= if a row stands for that many cases, "
    "or reg_weight= if a row's variance is σ² over the weight."
)
_ROBUST = 'For robust errors, fit first, and then call .robust_errors("HC3") on the result.'
_CLUSTERED = 'For clustered errors, fit first, and then call .robust_errors(cluster="column") on the result.'
# What other tools call things that bigreg does in another way.
_ELSEWHERE = {
    **dict.fromkeys(("weights", "weight", "sample_weight"), _WEIGHTS),
    **dict.fromkeys(("robust", "cov_type", "vcov", "vce", "se_type"), _ROBUST),
    **dict.fromkeys(("cluster", "clusters", "cov_kwds"), _CLUSTERED),
    "by": 'For a fit of each group, call br.fit_by(..., by="column").',
}


class UnknownOption(ModelError, TypeError):
    """A keyword that a call does not take. It is a TypeError too, as in the rest of Python."""


def checked(function: F) -> F:
    """Make a public function answer an unknown keyword with the nearest one that it takes."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        parameters = inspect.signature(call).parameters if options else {}
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            require_known(function.__qualname__, options, parameters.keys() - {"self", "cls"})
        return function(*arguments, **options)

    return cast(F, call)


def checked_members(kind: type[T]) -> type[T]:
    """Apply `checked` to each public method that a class defines."""
    for name, member in list(vars(kind).items()):
        if isinstance(member, classmethod) and not name.startswith("_"):
            setattr(kind, name, classmethod(checked(member.__func__)))
        elif inspect.isfunction(member) and not name.startswith("_"):
            setattr(kind, name, checked(member))
    return kind


def require_known(call: str, options: Iterable[str], known: Collection[str]) -> None:
    """Refuse an option that `call` does not take."""
    for name in (name for name in options if name not in known):
        advice = _ELSEWHERE.get(name) if "formula" in known else None
        if "cluster" in known and _ELSEWHERE.get(name) == _ROBUST:
            advice = 'Write robust_errors("HC3"), or robust_errors(cluster="column").'
        raise UnknownOption(
            f"there is no option {quoted(name)} in {call}(). {advice or suggestion(name, sorted(known))}"
        )


def require_number(name: str, value: object, low: float, high: float) -> None:
    """Refuse a value of the option `name` that is not a number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ModelError(f"{name}= must be a number from {low:g} to {high:g}, not {value!r}.")


def require_confidence(confidence: object) -> None:
    """Refuse a confidence level that is not strictly between 0 and 1."""
    if isinstance(confidence, bool) or not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ModelError(f"confidence= must be between 0 and 1, as in 0.95, not {confidence!r}.")


def require_count(name: str, value: object, least: int = 0) -> None:
    """Refuse a value of the option `name` that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name}= must be a whole number of at least {least}, not {value!r}.")
