"""Findings keep the size of an effect apart from its certainty, and say which errors they use."""

import warnings

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import bigreg as br
from tests.report.looking import findings

pytestmark = pytest.mark.usefixtures("undrawn")
ROWS = 100_000
X, NOISE, OTHER = np.random.default_rng(2).standard_normal((3, ROWS))
PLACE = np.arange(ROWS)


def about(page, words):
    (found,) = (item for item in findings(page) if words in item)
    return found


def test_a_rare_treatment_and_a_rare_level_are_given_at_their_size(report_of):
    treated, g = (PLACE < 3) * 1.0, np.where(PLACE >= ROWS - 3, "rare", "usual")
    frame = pl.DataFrame({"y": X + 5 * treated + 4 * (g == "rare") + NOISE, "x": X, "t": treated, "g": g})
    page, peer = report_of(br.fit(frame, "y ~ x + t + g")), smf.ols("y ~ x + t + g", frame.to_pandas()).fit()
    assert "next to nothing" not in page
    low, high = peer.conf_int().loc["t"]
    assert f"{peer.params['t']:.2f} more “y” (95% limits {low:.2f} to {high:.2f})" in about(
        page, "“t” has an"
    )
    high, low = -peer.conf_int().loc["g[T.usual]"]
    assert f"lower (95% limits {low:.2f} to {high:.2f}) for “g[usual]”" in about(page, "“g” has an effect")


def test_a_rare_large_effect_is_not_crowded_out(report_of):
    others = {f"x{j}": np.roll(X, 7 * j)[:2_000] for j in range(8)}
    treated = (PLACE[:2_000] < 3) * 1.0
    frame = pl.DataFrame({"y": sum(others.values()) + 6 * treated + NOISE[:2_000], "t": treated, **others})
    assert "from 0 to 1" in about(report_of(br.fit(frame, y="y", x=[*others, "t"])), "“t” explains")


def test_a_large_but_uncertain_effect_is_not_dismissed(report_of):
    frame = pl.DataFrame({"y": [1.0, 9, 4, 12, 3, 14], "t": [0, 0, 0, 1, 1, 1]})
    item = about(report_of(br.fit(frame, "y ~ t")), "“t” shows no clear effect")
    assert "room for a large one" in item
    assert "5.00 more “y”" in item


def test_departures_that_are_certain_but_slight_are_called_so(report_of):
    noise = NOISE + 0.04 * np.roll(NOISE, 1) + 0.03 * NOISE**2
    frame = pl.DataFrame({"y": X + 0.04 * X**2 + noise, "x": X})
    page = report_of(br.fit(frame, "y ~ x"))
    straight, bent = (np.polyval(np.polyfit(X, frame["y"], degree), X) for degree in (1, 2))
    assert f"predictions by {np.std(bent - straight):.2g} " in about(page, "clear, but slight")
    assert "p < 0.0001" in about(page, "clearly not normal, but")
    assert "p < 0.0001" in about(page, "clear, but weak")


@pytest.mark.parametrize(
    ("options", "kind", "serial"),
    [({"kind": "HC3"}, "(HC3)", "but not for this"), ({"cluster": "c"}, "(50 clusters)", "not between")],
)
def test_robust_errors_are_named_and_not_advised(report_of, options, kind, serial):
    y = X + (NOISE + np.roll(NOISE, 1)) * np.exp(0.4 * X)
    frame = pl.DataFrame({"y": y, "x": X, "junk": OTHER, "c": PLACE // 20}).head(1_000)
    fit = br.fit(frame, "y ~ x + junk").drop("junk").robust_errors(**options)
    page = report_of(fit)
    assert "already allow" in about(page, "spread of the residuals is unequal")
    assert serial in about(page, "Neighbouring")
    assert "use robust" not in page
    assert all("only sepred uses the robust" in text for text in (page, str(fit.diagnose())))
    tables = {part.split("\n")[0]: " ".join(part.split()) for part in str(fit).split("\n\n")}
    assert all("ordinary standard errors" in tables[title] for title in ("Steps", "Excluded terms"))
    assert kind in tables["Analysis of variance"]
    assert f"limits are {fit.notes[-1].removeprefix('Standard errors are ')}" in " ".join(str(fit).split())
    assert any(kind in text.get_text() for text in fit.plot("coefficients").axes[0].texts)


def test_too_few_clusters_give_no_verdict(report_of):
    frame = pl.DataFrame({"y": X + NOISE, "g": (PLACE % 5).astype(str), "c": PLACE % 2}).head(200)
    with warnings.catch_warnings(action="ignore", category=br.BigregWarning):
        page = report_of(br.fit(frame, "y ~ g").robust_errors(cluster="c"))
    assert "limits" not in about(page, "“g” cannot be tested")
    assert "as a whole cannot be tested" in about(page, "The model explains")


def test_a_robust_error_that_rests_on_one_row_is_no_clear_evidence(report_of):
    frame = pl.DataFrame({"y": np.append(0.8, NOISE[:499]), "once": (PLACE[:500] == 0) * 1.0})
    with warnings.catch_warnings(action="ignore", category=br.BigregWarning):
        page = report_of(br.fit(frame, "y ~ once").robust_errors())
    assert "evidence is clear" not in about(page, "from 0 to 1")
