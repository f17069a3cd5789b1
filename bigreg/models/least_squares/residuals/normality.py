"""D'Agostino's tests of skewness and kurtosis."""

import numpy as np
import polars as pl

from bigreg.numerics.arrays import table
from bigreg.numerics.distributions import chi_squared_tail
from bigreg.scoring.summaries import Spread


def normality(spread: Spread) -> pl.DataFrame:
    """The table of the tests. Skewness and kurtosis have the small-sample correction of SPSS and SAS."""
    n = np.float64(spread.n)
    with np.errstate(all="ignore"):
        m2, m3, m4 = np.array(spread.powers or [np.nan] * 3) / n
        skewness, kurtosis = m3 / m2**1.5, m4 / m2**2
        z = np.array([_skewness_z(skewness, n), _kurtosis_z(kurtosis, n)]) if n >= 8 else np.full(2, np.nan)
        corrected = [
            skewness * np.sqrt(n * (n - 1)) / (n - 2) if n > 2 else np.nan,
            ((n + 1) * (kurtosis - 3) + 6) * (n - 1) / ((n - 2) * (n - 3)) if n > 3 else np.nan,
        ]
    omnibus = z @ z
    return table(
        {"test": ["skewness", "kurtosis", "omnibus"]},
        value=[*corrected, np.nan],
        statistic=[*z, omnibus],
        df=[np.nan, np.nan, 2],
        p_value=chi_squared_tail([*(z * z), omnibus], [1, 1, 2]),
    )


def _skewness_z(skewness: float, n: np.float64) -> float:
    """D'Agostino (1970), arranged so that a very large n costs no digits."""
    y = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    excess = 36 * (n - 7) * (n * n + 2 * n - 5) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w_squared_less_one = excess / (np.sqrt(1 + excess / 2) + 1)
    return np.arcsinh(y * np.sqrt(w_squared_less_one / 2)) / np.sqrt(np.log1p(w_squared_less_one) / 2)


def _kurtosis_z(kurtosis: float, n: np.float64) -> float:
    """Anscombe and Glynn (1983)."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (kurtosis - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    skew = (
        6
        * (n * n - 5 * n + 2)
        / ((n + 7) * (n + 9))
        * np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    )
    a = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    # Tails too thin for the approximation get its most extreme value, not the opposite sign.
    base = max(1 + x * np.sqrt(2 / (a - 4)), 1e-12) if np.isfinite(x) else np.nan
    return (1 - 2 / (9 * a) - np.cbrt((1 - 2 / a) / base)) / np.sqrt(2 / (9 * a))
