"""P values and limits that allow for the number of comparisons."""

import math

import numpy as np

from bigreg.numerics.arrays import Floats
from bigreg.numerics.distributions import t_quantile

ADJUSTMENTS = ("tukey", "holm", "bonferroni", None)


def adjusted(
    figures: dict[str, Floats], df: Floats, method: str | None, means: int, confidence: float
) -> dict[str, Floats]:
    """The columns of `limits` for a family of differences among so many means.

    Those that cannot be tested do not count. Holm's method has no limits of its own, and takes Bonferroni's.
    """
    tested = np.flatnonzero(np.isfinite(figures["p_value"]))
    if method is None or len(tested) < 2:
        return figures
    p, reach, count = figures["p_value"].copy(), np.full(len(df), np.nan), len(tested)
    if method == "tukey":
        from bigreg.numerics.studentised_range import StudentisedRange

        distribution = StudentisedRange(means)
        for own in np.unique(df[tested]).tolist():
            alike = tested[df[tested] == own]
            p[alike] = distribution.tail(math.sqrt(2) * np.abs(figures["t"][alike]), own)
            reach[alike] = distribution.quantile(confidence, own) / math.sqrt(2)
    else:
        order = tested[np.argsort(p[tested], kind="stable")]
        factors = count - np.arange(count) * (method == "holm")
        p[order] = np.minimum(np.maximum.accumulate(p[order] * factors), 1)
        reach[tested] = t_quantile(1 - (1 - confidence) / count, df[tested])
    estimate, half = figures["estimate"], np.where(figures["std_error"] == 0, 0, reach * figures["std_error"])
    return figures | {"p_value": p, "conf_low": estimate - half, "conf_high": estimate + half}
