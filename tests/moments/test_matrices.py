import numpy as np
import pytest

import bigreg as br
from tests.support import assert_same, by_term, sample

NAMES = ["y", "a", "b", "c"]
DATA = sample()[NAMES]
VALUES = DATA.to_numpy()
R, MEANS, STD = np.corrcoef(VALUES.T), VALUES.mean(axis=0), VALUES.std(axis=0, ddof=1)
ONES = np.column_stack([np.ones(200), VALUES])
KNOWN = {"n": 200, "means": MEANS}
FRAME = DATA.to_pandas()


@pytest.mark.parametrize(
    "make",
    [
        lambda: br.Moments.from_correlations(R, names=NAMES, std=STD, **KNOWN),
        lambda: br.Moments.from_correlations(
            [r[: i + 1] for i, r in enumerate(R)], names=NAMES, std=STD, **KNOWN
        ),
        lambda: br.Moments.from_correlations(DATA.corr(), std=dict(zip(NAMES, STD, strict=True)), **KNOWN),
        lambda: br.Moments.from_correlations(FRAME.corr()[::-1], n=200, means=FRAME.mean(), std=FRAME.std()),
        lambda: br.Moments.from_sscp(ONES.T @ ONES, names=["Intercept", *NAMES]),
        lambda: br.Moments.from_sscp(VALUES.T @ VALUES, names=NAMES, **KNOWN),
        lambda: br.Moments.from_sscp(np.cov(VALUES.T) * 199, names=NAMES, centered=True, **KNOWN),
    ],
)
def test_a_matrix_gives_the_fit_of_its_rows(make, tmp_path):
    make().save(tmp_path / "m.json")
    for formula in ("y ~ .", "a ~ y + c - 1"):
        fit, expected = (
            br.fit(source, formula, method="stepwise") for source in (br.load(tmp_path / "m.json"), DATA)
        )
        assert_same(fit.coefficients, expected.coefficients)
        assert_same(fit.stats.to_frame(), expected.stats.to_frame())


def test_correlations_alone_give_standardised_estimates():
    fit = br.fit(br.Moments.from_correlations(R, names=NAMES, n=200), "y ~ a + b")
    assert by_term(fit)["a"] == pytest.approx(by_term(br.fit(DATA, "y ~ a + b"), "beta")["a"], rel=1e-12)
    assert any("standardised" in note for note in fit.notes)


def test_a_fit_of_a_matrix_can_be_reported_on_its_rows(tmp_path):
    fit = br.fit(br.Moments.from_correlations(R, names=NAMES, std=STD, **KNOWN), "y ~ a + b")
    fit.report(tmp_path / "r.html", source=DATA, held_out=False)
    assert "<img" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("matrix", "n", "message"),
    [
        ([[1], [0.9, 1], [0.9, -0.9, 1]], 50, "positive semi-definite"),
        ([[1, 0.2, 0], [0.3, 1, 0], [0, 0, 1]], 50, "not symmetric"),
        ([[1], [None, 1], [0, 0, 1]], 50, "missing"),
        ([[2], [0, 1], [0, 0, 1]], 50, "diagonal"),
        ([[1], [0, 1]], 50, "2 rows"),
        (np.eye(3), None, "n="),
    ],
)
def test_an_impossible_matrix_is_refused(matrix, n, message):
    with pytest.raises(br.DataError, match=message):
        br.Moments.from_correlations(matrix, names=["y", "a", "b"], n=n)


def test_the_response_must_be_named():
    with pytest.raises(br.FormulaError, match="response"):
        br.fit(br.Moments.from_correlations(R, names=NAMES, n=200))


def test_digits_lost_in_centring_are_announced():
    shifted = ONES + np.array([0, 0, 1e6, 0, 0])
    with pytest.warns(br.BigregWarning, match='"a" fewer than 7 digits'):
        br.Moments.from_sscp(shifted.T @ shifted, names=["Intercept", *NAMES])


@pytest.mark.parametrize("offset", [1e2, 1e3, 1e4, 1e5])
def test_rounding_in_uncentred_sums_does_not_hide_an_alias(offset):
    rows = np.column_stack([ONES[:, :3], ONES[:, 3] + offset, ONES[:, 2] + ONES[:, 3] + offset])
    with pytest.warns(br.BigregWarning):
        fit = br.fit(br.Moments.from_sscp(rows.T @ rows, names=["Intercept", *NAMES]), "y ~ .")
    assert by_term(fit)["c"] is None
    assert by_term(fit)["a"] == pytest.approx(by_term(br.fit(DATA, "y ~ a + b"))["a"], rel=1e-4)


def test_names_in_another_order_do_not_relabel_a_frame():
    moments = br.Moments.from_correlations(
        DATA.corr(), names=NAMES[::-1], n=200, means=DATA.mean(), std=STD[::-1]
    )
    assert_same(*(br.fit(source, "y ~ a + b + c").coefficients for source in (moments, DATA)))


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        ({"y": [1, 0.5], "a": [0.5]}, {}),
        (np.array(1.0), {"names": ["y"]}),
        (np.eye(2), {"names": 2}),
        (np.eye(2), {"names": ["Intercept", "y"], "means": [1, 0], "n": 9}),
        ([[9], [0, 1], [0, 2, 1]], {"names": ["Intercept", "y", "a"]}),
    ],
)
def test_a_malformed_sscp_is_refused(matrix, options):
    with pytest.raises(br.DataError):
        br.Moments.from_sscp(matrix, **options)
