"""Checks of the numbers that users give as options."""

from numbers import Integral, Real

from bigreg.errors import ModelError


def require_number(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ModelError(f"{name}= must be a number from {low:g} to {high:g}, not {value!r}.")


def require_confidence(confidence: object) -> None:
    if isinstance(confidence, bool) or not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ModelError(f"confidence= must be between 0 and 1, as in 0.95, not {confidence!r}.")


def require_count(name: str, value: object, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name}= must be a whole number of at least {least}, not {value!r}.")
