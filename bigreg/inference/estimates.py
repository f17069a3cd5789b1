"""Coefficients with their covariance, and the tests and limits that follow from those alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bigreg.errors import ModelError, quoted
from bigreg.inference.equations import (
    CONSTANT,
    Echelon,
    EquationParser,
    Form,
    as_arrays,
    combined,
    is_constant_form,
    refusing_overflow,
    value_of,
)
from bigreg.numerics.arrays import Floats, Mask
from bigreg.numerics.distributions import f_tail, t_quantile, t_two_sided
from bigreg.numerics.double_double import DoubleDouble
from bigreg.numerics.factors import LEAST_EIGENVALUE, is_safe, triangular


class WaldTest(NamedTuple):
    """F is Wald's χ² over `df1`. It is NaN if the covariance under test is singular."""

    df1: int
    df2: float
    f: float
    p_value: float


@dataclass(frozen=True, eq=False)
class Estimates:
    """The coefficients of any model.

    They are held as θ, in which an intercept is the level at the predictors' means. There a predictor with a
    large offset costs no digits. `values` and `errors` are those of the coefficients that users see.
    """

    names: Sequence[str]
    """Of every coefficient, with an estimate or not."""

    theta: Floats
    root: Floats
    """The covariance of θ is its product with its transpose."""

    df: float
    """Of the t and F distributions, unless there are `swings`. `df_of` is right in either case."""

    missing: Sequence[int] = ()
    """The positions among `names` of those that have no estimate, and so no element of θ."""

    centres: Mapping[int, Floats] = field(default_factory=dict)
    """For each intercept's position in θ, the means x̄: the intercept that users see is θ there less x̄·θ."""

    restrictions: tuple[str, ...] = ()
    """Linear equations that the coefficients were made to satisfy."""

    scales: Floats | None = None
    """About how large an error each element of θ can have. Equations are solved for their largest term."""

    floor: Floats | None = None
    """Like `root`, for a covariance that is only rounding. An error that is no greater is undefined."""

    refined: DoubleDouble | None = None
    """The coefficients that users see, if they are known to more digits than θ can give them."""

    unbounded: Floats | None = None
    """Columns that span the directions in which θ ran off to infinity. What depends on them is undefined."""

    swings: Floats | None = None
    """For Satterthwaite's df: matrices S, such that root·S·rootᵀ are the covariance's independent errors."""

    def df_of(self, rows: Floats) -> Floats:
        """The degrees of freedom of the t statistic of each row's product with θ."""
        if self.swings is None:
            return np.full(len(rows), self.df)
        return _satterthwaite(rows @ self.root, self.swings)

    def runs_off(self, rows: Floats) -> Mask:
        """Which rows have a product with θ that has no finite value."""
        if self.unbounded is None:
            return np.zeros(len(rows), np.bool_)
        sizes = np.linalg.norm(rows @ self.unbounded, axis=1)
        assert self.scales is not None
        return sizes > 1e-8 * (np.abs(rows) @ self.scales)

    @cached_property
    def _infinite(self) -> Mask | list[int]:
        return [] if self.unbounded is None else self.runs_off(self.uncentred(np.eye(len(self.theta))))

    @cached_property
    def slots(self) -> list[int]:
        """The position among `names` of each element of θ."""
        return np.delete(np.arange(len(self.names)), list(self.missing)).tolist()

    def padded(self, values: Floats) -> Floats:
        """Widen a value for each estimate to one for each name, with NaN for those that have none."""
        padded = np.full(len(self.names), np.nan)
        padded[self.slots] = values
        return padded

    def uncentred(self, centred: Floats) -> Floats:
        """Turn changes in θ into changes in the coefficients, along the first axis."""
        result = centred.copy()
        for position, centre in self.centres.items():
            result[position] -= centre @ centred
        result[list(self._fixed)] = 0
        return result

    @cached_property
    def values(self) -> Floats:
        """The estimates as they are reported, with an intercept taken where the predictors are 0."""
        values = self.refined.high.copy() if self.refined else self.uncentred(self.theta)
        values[list(self._fixed)] = list(self._fixed.values())
        values[self._infinite] = np.nan
        return values

    @cached_property
    def errors(self) -> Floats:
        """The standard error of each of `values`."""
        floor = None if self.floor is None else self.uncentred(self.floor)
        errors = _errors(self.uncentred(self.root), floor)
        errors[self._infinite] = np.nan
        return errors

    def covariance(self) -> Floats:
        """The covariance matrix, with a row and a column for each name. NaN marks what is undefined."""
        root = np.where(np.isnan(self.errors)[:, None], np.nan, self.uncentred(self.root))
        matrix = np.full((len(self.names),) * 2, np.nan)
        matrix[np.ix_(self.slots, self.slots)] = root @ root.T
        return matrix

    def figures(self, confidence: float) -> dict[str, Floats]:
        """The columns of `limits` for each name."""
        own = self._limits(self.values, self.errors, self.uncentred(self.root), confidence)
        return {name: self.padded(column) for name, column in own.items()}

    def _limits(self, values: Floats, errors: Floats, roots: Floats, confidence: float) -> dict[str, Floats]:
        """Degrees of freedom that differ from row to row are a further column, `df`."""
        if self.swings is None:
            return limits(values, errors, self.df, confidence)
        df = _satterthwaite(roots, self.swings)
        return limits(values, errors, df, confidence) | {"df": df}

    def errors_of(self, rows: Floats) -> Floats:
        """The standard error of each row's product with θ. For gradients, that is the delta method."""
        errors = _errors(rows @ self.root, None if self.floor is None else rows @ self.floor)
        return np.where(self.runs_off(rows), np.nan, errors)

    def wald(self, rows: Floats, constants: Floats | float = 0.0) -> WaldTest:
        """The test of Lθ + c = 0, for independent rows L."""
        floor = None if self.floor is None else rows @ self.floor
        f = wald(rows @ self.theta + constants, rows @ self.root, floor) / max(len(rows), 1)
        f = math.nan if self.runs_off(rows).any() else f
        df = self.df if self.swings is None or math.isnan(f) else _joint_df(rows @ self.root, self.swings)
        return WaldTest(len(rows), df, f, float(f_tail(f, len(rows), df)))

    def wald_of(self, positions: Sequence[int]) -> WaldTest:
        """The test that these elements of θ are all 0."""
        rows = np.zeros((len(positions), len(self.theta)))
        rows[np.arange(len(positions)), positions] = 1
        return self.wald(rows)

    def estimate(self, combination: str, confidence: float) -> dict[str, Floats]:
        """The columns of `limits` for a sum such as "Intercept + 15 * girth"."""
        written = self._parser(combination).combination()
        form = self.in_force().reduced(self._centred(written))
        with refusing_overflow(combination):
            row, constant = as_arrays([form], len(self.theta))
            value = np.where(self.runs_off(row), np.nan, row @ self.theta + constant)
            if self.refined and not is_constant_form(form):
                value[0] = value_of(written, self.refined.fractions())
            return self._limits(value, self.errors_of(row), row @ self.root, confidence)

    def hypothesis(self, text: str) -> tuple[Floats, Floats]:
        """Independent rows L and constants c, such that equations like "a = 0, b = c" say Lθ + c = 0."""
        return as_arrays(self.beyond_restrictions(text).rows.values(), len(self.theta))

    def in_force(self) -> Echelon:
        """The restrictions, as equations in θ."""
        equations = self._no_equations()
        for text in self.restrictions:
            equations.extend(self._equations(text))
        return equations

    def beyond_restrictions(self, text: str) -> Echelon:
        """What the text says that the restrictions do not, as equations in θ."""
        equations = self._no_equations()
        if not equations.extend(map(self.in_force().reduced, self._equations(text))):
            others = " or the fit's restrictions" if self.restrictions else ""
            raise ModelError(
                f"{quoted(text)} is inconsistent: its equations contradict one another{others}. Remove one."
            )
        if not equations.rows:
            given = ", given the fit's restrictions" if self.restrictions else ""
            raise ModelError(
                f"{quoted(text)} holds whatever the coefficients are{given}. Write another equation."
            )
        return equations

    @cached_property
    def _fixed(self) -> dict[int, float]:
        """The coefficients that the restrictions settle. Uncentring would leave them rounding."""
        if not self.restrictions:
            return {}
        equations = self.in_force()
        singles = (equations.reduced(self._centred({j: Fraction(1)})) for j in range(len(self.theta)))
        return {j: float(form.get(CONSTANT, 0)) for j, form in enumerate(singles) if is_constant_form(form)}

    def _no_equations(self) -> Echelon:
        return Echelon(np.linalg.norm(self.root, axis=1) if self.scales is None else self.scales)

    def _equations(self, text: str) -> list[Form]:
        return [self._centred(form) for form in self._parser(text).equations()]

    def _parser(self, text: str) -> EquationParser:
        present, absent = ([self.names[j] for j in places] for places in (self.slots, self.missing))
        return EquationParser(text, present, "coefficient", absent)

    def _centred(self, form: Form) -> Form:
        """Turn a sum of the coefficients into exactly the sum of θ that has the same value."""
        for position, weight in [(j, form[j]) for j in self.centres.keys() & form.keys()]:
            form = combined(
                form, {j: Fraction(mean) for j, mean in enumerate(self.centres[position])}, -weight
            )
        return form


def _errors(root: Floats, floor: Floats | None) -> Floats:
    errors = np.linalg.norm(root, axis=1)
    return errors if floor is None else np.where(errors < np.linalg.norm(floor, axis=1), np.nan, errors)


def _satterthwaite(roots: Floats, swings: Floats) -> Floats:
    """2v²/var(v), for the variance v that is the squared norm of each row."""
    with np.errstate(all="ignore"):
        units = roots / np.linalg.norm(roots, axis=1, keepdims=True)
        return 2 / np.square(((units @ swings) * units).sum(axis=2)).sum(axis=0)


def _joint_df(roots: Floats, swings: Floats) -> float:
    """Fai and Cornelius's df for F, which pool those of uncorrelated t statistics.

    Those are the principal axes of the swings, so the df do not depend on how the hypothesis is written.
    """
    basis = np.linalg.qr(roots.T)[0]
    own = basis.T @ swings @ basis
    each = _satterthwaite(np.linalg.eigh((own @ own).sum(axis=0))[1].T, own)
    return float(each.min() if each.min() <= 2 else 2 + 1 / np.mean(1 / (each - 2)))


def wald(gaps: Floats, root: Floats, floor: Floats | float | None = None) -> float:
    """gapsᵀ(root·rootᵀ)⁻¹gaps. It is NaN if that covariance is singular, or anywhere below `floor`'s.

    A number for `floor` stands for that multiple of the identity.
    """
    if not len(gaps) or len(gaps) > root.shape[1] or not np.all((norms := np.linalg.norm(root, axis=1)) > 0):
        return math.nan
    scaled: Any
    if isinstance(floor, np.ndarray):
        scaled = np.linalg.solve(triangular(floor.T).T, np.column_stack([gaps, root]))
    else:
        scaled = np.column_stack([gaps, root]) / (floor or norms[:, None])
    # Most covariances are far from singular, which Cholesky's method proves much sooner than the SVD.
    products = scaled[:, 1:] @ scaled[:, 1:].T
    squares = products.diagonal()
    if (floor is None or squares.min() * LEAST_EIGENVALUE > 1) and is_safe(products, squares):
        return float(scaled[:, 0] @ np.linalg.solve(products, scaled[:, 0]))
    upper = triangular(scaled[:, 1:].T)
    singular = np.linalg.svd(upper, compute_uv=False)
    if singular[-1] < (1e-12 * singular[0] if floor is None else 1):
        return math.nan
    return float(np.sum(np.linalg.solve(upper.T, scaled[:, 0]) ** 2))


def limits(estimate: Floats, error: Floats, df: float | Floats, confidence: float) -> dict[str, Floats]:
    """Two-sided tests and limits, as the columns `estimate, std_error, t, p_value, conf_low, conf_high`."""
    with np.errstate(all="ignore"):
        t = np.where(error > 0, estimate / error, np.nan)
    reach = t_quantile(confidence, df) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "t": t,
        "p_value": t_two_sided(t, df),
        "conf_low": estimate - reach,
        "conf_high": estimate + reach,
    }
