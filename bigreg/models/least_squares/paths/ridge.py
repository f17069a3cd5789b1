"""Ridge regression on the correlation matrix, as SAS's RIDGE= option."""

from collections.abc import Iterable

from bigreg.models.least_squares import remarks
from bigreg.models.least_squares.paths.standardised import Standardised, Trace
from bigreg.models.least_squares.search.methods import numbers_up_to
from bigreg.numerics.arrays import Floats
from bigreg.passes.rows import LARGEST


def ridge_constants(k: float | Iterable[float]) -> Floats:
    """The option `k=`, checked, as an array."""
    return numbers_up_to("k", k, LARGEST, "one ridge constant or several, as in k=[0, 0.01, 0.1]")


def ridge_trace(data: Standardised, k: Floats) -> Trace:
    """The ridge path, whose standardised slopes are (r + kI)⁻¹r_xy for the correlations r.

    At k = 0 it is least squares, in which an aliased column has no estimate.
    """
    slopes, df, vif = _shrunk(data, k)
    aliased = sorted(set(data.columns) - set(data.independent))
    if not aliased or k.all():
        return Trace(slopes, df, k=k, vif=vif)
    plain = k == 0
    slopes[plain], df[plain], vif[plain] = _shrunk(Standardised(data.problem, data.independent), k[plain])
    warnings = tuple(f"At k = 0, {text}" for text in remarks.aliasing_warnings(data.problem, aliased))
    return Trace(slopes, df, k=k, vif=vif, warnings=warnings)


def _shrunk(data: Standardised, k: Floats) -> tuple[Floats, Floats, Floats]:
    """The slopes, the trace of the hat matrix, and the diagonal of (r + kI)⁻¹r(r + kI)⁻¹."""
    values, axes, response = data.spectrum
    gains = values / (values**2 + k[:, None])
    return data.slopes(gains * response @ axes), gains @ values, data.spread(gains**2 @ axes**2)
