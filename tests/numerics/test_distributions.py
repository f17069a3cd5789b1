import itertools
import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from scipy import stats

from bigreg.numerics import beta, distributions

DFS = [0.3, 1, 2, 2.5, 7, 29, 30, 31, 500, 1e4, 1e7, 1e11]


@pytest.mark.parametrize("df1", [1, 2, 3, 20, 499, 5000])
def test_f_tails_agree_with_scipy(df1):
    for df2, tail in itertools.product(DFS[:-1], [1 - 1e-6, 0.9, 0.5, 0.3, 0.05, 1e-3, 1e-9]):
        f = stats.f.isf(tail, df1, df2)
        assert beta.f_tail(f, df1, df2) == pytest.approx(stats.f.sf(f, df1, df2), rel=1e-9, abs=0)


def test_t_tails_agree_with_the_integral_of_the_density():
    def exact(t, df):
        t, df = mpmath.mpf(t), mpmath.mpf(df)
        area = mpmath.quad(lambda u: (1 + u * u / df) ** (-(df + 1) / 2), mpmath.linspace(0, t, 4))
        return float(1 - 2 * area / mpmath.sqrt(df) / mpmath.beta(df / 2, 0.5))

    with mpmath.workdps(35):
        for df, t in itertools.product([0.3, 1, 7, 29, 31, 1e4, 1e11], [1e-8, 1.7, 1.8, 7]):
            assert distributions.t_two_sided(t, df) == pytest.approx(exact(t, df), rel=1e-13, abs=0)


def test_quantiles_agree_with_scipy():
    for df, confidence in itertools.product(DFS, [0.1, 0.5, 0.95, 0.999, 1 - 1e-9]):
        expected = stats.t.isf((1 - confidence) / 2, df)
        assert distributions.t_quantile(confidence, df) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("copies", [1, distributions.FEW])
def test_short_and_long_tables_have_the_same_edges(copies):
    t, df = np.tile([[0, np.inf, 1e200, np.nan, 2, 2], [5, 5, 5, 5, 0, np.nan]], copies)
    np.testing.assert_array_equal(distributions.t_two_sided(t, df)[:6], [1, 0, 0, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("copies", [1, distributions.FEW])
def test_infinite_df_give_the_normal_and_chi_squared(copies):
    f, df1 = np.tile([[0, 0.3, 4, 900, 2.5, np.inf, np.nan], [1, 1, 1, 1, 7, 2, 2]], copies)
    np.testing.assert_allclose(distributions.f_tail(f, df1, np.inf), stats.chi2.sf(f * df1, df1), rtol=1e-12)
    for df in (np.inf, np.full(copies, np.inf)):
        np.testing.assert_allclose(distributions.t_quantile(0.9, df), stats.norm.isf(0.05), rtol=1e-13)


def test_the_logarithm_goes_on_where_the_tail_underflows():
    # With two degrees of freedom above, the tail is (1 + 2f/df)^(−df/2).
    assert beta.log_f_tail(1e5, 2, 1e6) == pytest.approx(-5e5 * math.log1p(0.2), rel=1e-13)


def test_a_printed_fit_does_not_import_scipy():
    fit = "print(br.fit('data/computers.csv', 'price ~ cpu + ram'))"
    code = f"import sys, bigreg as br; {fit}; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
