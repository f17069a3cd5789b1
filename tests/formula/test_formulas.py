import datetime
import itertools
import random
import warnings

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
import statsmodels.formula.api as smf

import bigreg as br
from tests.support import Batched, assert_same, by_term, sample

ODD_NAMES = ["term", "Intercept", "a b", "größe", "a\"b'c", "x.1", "^x$", "*", "select", "<b>", "`"]
PEER_SPELLINGS = {"a": "a", "b": "b", "log(rw)": "np.log(rw)", "I(c^2 - b / 2)": "I(c ** 2 - b / 2)"}
PEER_SPELLINGS |= {"g": "g", "h": "h", "C(cw)": "C(cw)"}


def names(formula, data=None, **options):
    return list(by_term(br.fit(sample() if data is None else data, formula, **options)))


def peer_name(name):
    for ours, theirs in PEER_SPELLINGS.items():
        name = name.replace(theirs, ours)
    return frozenset(name.replace("[T.", "[").replace("C(cw)", "cw").split(":"))


@pytest.mark.parametrize("seed", range(60))
def test_random_formulas_agree_with_statsmodels(seed):
    rng = random.Random(seed)
    terms = {frozenset(rng.sample(list(PEER_SPELLINGS), rng.randint(1, 3))) for _ in range(rng.randint(1, 4))}
    hierarchical, intercept = seed % 2 == 0, seed % 3 > 0
    if hierarchical:
        terms = {frozenset(s) for t in terms for n in (1, 2, 3) for s in itertools.combinations(t, n)}
    terms = sorted(map(sorted, terms), key=lambda term: (len(term), term))
    data = sample(rng.choice([400, 4000]), seed)
    ours, theirs = (
        "y ~ " + " + ".join(":".join(map(spell, term)) for term in terms) + ("" if intercept else " - 1")
        for spell in (str, PEER_SPELLINGS.get)
    )
    fit = br.fit(Batched(data, rng.randint(20, 3000)), ours, reg_weight="rw")
    peer = smf.wls(theirs, data.to_pandas(), weights=data["rw"].to_numpy()).fit()
    assert (fit.stats.df_residual, fit.coefficients.height) == (peer.df_resid, len(peer.params))
    predicted = fit.augment(variables=["pred", "sepred"]).collect()
    np.testing.assert_allclose(predicted["pred"], peer.fittedvalues, atol=1e-9)
    np.testing.assert_allclose(predicted["sepred"], peer.get_prediction().se_mean, rtol=1e-8)
    if hierarchical:
        for column, expected in (("estimate", peer.params), ("std_error", peer.bse)):
            found = {frozenset(name.split(":")): value for name, value in by_term(fit, column).items()}
            assert found == pytest.approx({peer_name(n): v for n, v in expected.items()}, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ (a + b + c)^2 - a:c", "Intercept a b c a:b b:c"),
        ("y ~ a:b + (c + a)**2 + 0", "c a a:b c:a"),
        ("y ~ -1 + g + h", "g[p] g[q] g[r] h[v]"),
        ("y ~ h + h:g", "Intercept h[v] h[u]:g[q] h[v]:g[q] h[u]:g[r] h[v]:g[r]"),
        ("y ~ a:g", "Intercept a:g[p] a:g[q] a:g[r]"),
        ("y ~ h:g", "Intercept h[v]:g[p] h[u]:g[q] h[v]:g[q] h[u]:g[r] h[v]:g[r]"),
        ('y ~ C(g, ref="q") + factor(cw, ref=3)', "Intercept g[p] g[r] cw[1] cw[2]"),
        ("log(rw) ~ . - g - h - cw", "Intercept y a b c"),
        ("y ~ 1", "Intercept"),
    ],
)
def test_coefficient_names(formula, expected):
    assert names(formula) == expected.split()


def test_arithmetic_follows_the_usual_precedence():
    a, b, c = map(pl.col, "abc")
    computed = sample().with_columns(z=-(a**2) / 2 - b - 2 ** (-c) * (b.abs().sqrt() + c.exp()))
    fit = br.fit(sample(), "y ~ I(-a^2 / 2 - b - 2 ** -c * (sqrt(abs(b)) + exp(c)))")
    assert_same(fit.coefficients.drop("term"), br.fit(computed, "y ~ z").coefficients.drop("term"))


def test_expressions_and_selectors():
    data = sample()
    x = [
        cs.float() - cs.by_name("c"),
        (pl.col("c") ** 2).alias("c2"),
        pl.col("g").str.to_uppercase().alias("G"),
    ]
    fit = br.fit(data, y="y", x=x, reg_weight="rw")
    assert list(by_term(fit)) == ["Intercept", "a", "b", "c2", "G[Q]", "G[R]"]
    expected = br.fit(data, "y ~ a + b + I(c^2) + g", reg_weight="rw")
    assert_same(fit.predict(data).collect(), expected.predict(data).collect())
    several = br.fit(data, y=pl.col("rw").log(), x=cs.by_name("b", "c").abs().name.suffix("_abs"))
    assert_same(several.anova, br.fit(data, "log(rw) ~ abs(b) + abs(c)").anova)


def test_columns_with_another_role_are_no_predictors():
    options = {"case_weight": "cw", "reg_weight": "rw", "fit_on": pl.col("h") == "u", "folds": "g"}
    assert names("y ~ .", **options) == ["Intercept", "a", "b", "c"]


def odd_frame():
    rng = np.random.default_rng(0)
    return pl.DataFrame({name: rng.standard_normal(50) for name in ["y", *ODD_NAMES]})


def test_odd_names_work_everywhere(tmp_path):
    data = odd_frame()
    data.write_parquet(tmp_path / "odd.parquet")
    plain = br.fit(pl.DataFrame(data.to_numpy()), y="column_0").coefficients.drop("term")
    formula = "y ~ " + " + ".join("`" + name.replace("`", "``") + "`" for name in ODD_NAMES)
    for source in (data, data.lazy(), tmp_path / "odd.parquet", data.to_pandas()):
        for fit in (br.fit(source, formula), br.fit(source, y="y", x=ODD_NAMES), br.fit(source, "y ~ .")):
            assert_same(fit.coefficients.drop("term"), plain)
            assert fit.coefficients["term"].n_unique() == len(ODD_NAMES) + 1
            assert fit.augment().collect()[data.columns].equals(data)
    assert names("y ~ x.1 + größe", data) == ["Intercept", "x.1", "größe"]
    assert "<b>" not in fit._repr_html_()
    assert fit.drop("*", "^x$", "a b").stats.df_model == len(ODD_NAMES) - 3


def test_a_column_named_like_a_term_stays_distinct():
    data = sample().rename({"c": "a:b", "rw": "g[q]"})
    found = names("y ~ a:b + `a:b` + g + `g[q]`", data)
    assert found == ["Intercept", "`a:b`", "g[q]", "g[r]", "`g[q]`", "a:b"]


def test_control_characters_never_reach_the_terminal():
    data = sample().with_columns(pl.col("g") + "\x1b[2J").rename({"a": "\x1b]0;a\x07"})
    assert "\x1b" not in str(br.fit(data, "y ~ ."))


def test_a_level_first_seen_last():
    data = sample(6000)
    late = br.fit(Batched(data.sort("g", descending=True), 1000), "y ~ a * g")
    assert_same(late.coefficients, br.fit(data, "y ~ a * g").coefficients)


def test_levels_without_fitted_rows_get_no_coefficient():
    data = sample().with_columns(
        pl.col("g").cast(pl.Enum(["never", "r", "q", "p"])), y=pl.when(pl.col("g") != "q").then("y")
    )
    fit = br.fit(data, "y ~ g")
    assert list(by_term(fit)) == ["Intercept", "g[p]"]
    with pytest.warns(br.BigregWarning, match='level "q" of "g"'):
        assert fit.augment().collect()["pred"].is_null().equals(data["g"] == "q")


def test_declared_levels():
    assert names("y ~ g + cw", levels={"g": ["r", "p", "q"], "cw": [2, 3, 1]})[1:] == [
        "g[p]",
        "g[q]",
        "cw[3]",
        "cw[1]",
    ]
    with pytest.raises(br.DataError, match='"q", which levels= does not list'):
        names("y ~ g", levels={"g": ["r", "p"]})
    with pytest.raises(br.ModelError, match='reference level "z"'):
        names('y ~ C(g, ref="z")')


def test_an_unseen_level_is_refused_at_prediction():
    fit = br.fit(sample(), "y ~ a + g")
    with pytest.raises(br.DataError, match='the level "new" of "g"'):
        fit.predict(pl.DataFrame({"a": [1.0, 2.0], "g": ["p", "new"]})).collect()
    assert fit.predict(pl.DataFrame({"a": [1.0, 2.0], "g": ["p", None]})).collect()["pred"].null_count() == 1


def test_an_identifier_is_refused_before_memory_is_spent():
    data = pl.select(y=pl.int_range(1_000_000), id=pl.int_range(1_000_000).cast(pl.String))
    with pytest.raises(br.ModelError, match=r'5,000 columns: "id"'):
        br.fit(data, "y ~ id")


def test_dates_need_a_unit():
    data = sample().with_columns(day=pl.lit(datetime.date(2025, 1, 1)) + pl.duration(days="cw"))
    with pytest.raises(br.DataError, match=r'"day" holds Date.*dt.epoch'):
        br.fit(data, "y ~ day")
    assert names("y ~ C(day)", data) == ["Intercept", "day[2025-01-03]", "day[2025-01-04]"]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ a^2", r"I\(a\^2\)"),
        ("y ~ poly(a, 21)", "from 1 to 20"),
        ("y ~ a + rww", 'Did you mean "rw"[?]\n  y ~ a [+] rww\n {10}\\^{3}$'),
        ("y ~ a +", "the text ends"),
        ("y ~ (a", r'expected "\)"'),
        ("y ~ `a", "never closed"),
        ("y ~ a b", "backticks"),
        ("a + b", "starts with the response"),
        ("y ~ y", "both the response"),
        ("y ~ log(g)", '"g" holds text'),
        ("g ~ a", '"g" holds text'),
        ("y ~ __import__('os')", "not a function"),
        ("y + a ~ b", "br.manova"),
        ("y ~ " + "(" * 500 + "a" + ")" * 500, "nests deeper"),
        ("y ~ I(" + "-" * 5000 + "a)", "at most 100 operators"),
        ("y ~ a" + " + a" * 200_000, "limit is 500,000"),
        ("y ~ " + "*".join(f"I(a + {i})" for i in range(40)), "limit of 5,000 columns"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(formula, cause):
    with pytest.raises(br.BigregError, match=cause):
        br.fit(sample(), formula)


def test_an_expression_over_several_rows_is_refused():
    with pytest.raises(br.FormulaError, match="with_columns"):
        br.fit(sample(), y="y", x=[pl.col("a") - pl.col("a").mean()])


def test_fuzzed_formulas_end_in_a_fit_or_an_error():
    rng, data, fitted = random.Random(0), sample(40), 0
    pieces = [
        *"abgh.+-*:^()(),~`'10 ",
        "**",
        "2",
        "1e999",
        "log(",
        "I(",
        "C(",
        "poly(",
        ",ref=",
        ",2,raw=T)",
        "²",
        "\0",
    ]
    valid = [
        "y ~ a + b",
        "y ~ (a + g)^2 - 1",
        'y ~ C(g, ref="q"):log(rw)',
        "y ~ poly(a, 2, raw=True) * h + I(a / 2)",
    ]
    for _ in range(2500):
        text = rng.choice(valid)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.randint(0, 2) :]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", br.BigregWarning)
            try:
                fitted += bool(str(br.fit(data, text)))
            except br.BigregError:
                continue
    assert fitted > 30


@pytest.mark.parametrize("no", [False, 0, np.False_])
def test_every_spelling_of_false_removes_the_intercept(no):
    assert names("y ~ a", intercept=no) == ["a"]
    with pytest.raises(br.ModelError, match="True or False"):
        names("y ~ a", intercept="no")


@pytest.mark.parametrize(
    ("condition", "shown"),
    [
        (pl.col("cw") > 1, "cw > 1"),
        ((pl.col("a") > 2.5) & (pl.col("g") != "[(x) > (y)]"), '(a > 2.5) & (g != "[(x) > (y)]")'),
        ((pl.col("a b") + 1).abs() * 2 >= 1, "((`a b` + 1).abs() * 2) >= 1"),
        (pl.col("g").is_in(["p", "q"]), 'g.is_in("p", "q")'),
    ],
)
def test_a_polars_condition_is_shown_plainly(condition, shown):
    fit = br.fit(sample().rename({"c": "a b"}), "y ~ b", fit_on=condition)
    assert fit.notes[0].endswith(f"held out, outside {shown}.")


def test_a_note_names_what_the_dot_leaves_to_fit_on():
    def notes(formula):
        return " ".join(
            br.fit(sample(), formula, fit_on="c > 0 and y > -9 and cw > 0", case_weight="cw").notes
        )

    assert 'so "c" is left out' in notes("y ~ .")
    assert not any("left out" in notes(formula) for formula in ("y ~ a", "y ~ . + c", "y ~ . - c"))


def test_reference_levels_are_noted_for_the_terms_in_the_model():
    fit = br.fit(sample(), "y ~ a + b + g + h", method="stepwise")
    assert fit.notes[0] == 'Reference levels: "p" for "g".'
    assert not any("Reference" in note for note in fit.drop("g").notes)


def test_levels_spelt_nearly_alike_are_noted():
    data = sample().with_columns(g=pl.Series(["Dell", "DELL ", "HP", "é", "e\u0301"] * 40))
    assert br.fit(data, "y ~ g").notes[1].endswith('kept apart: "DELL ", "Dell", "e\u0301", "é".')


def test_a_selector_within_an_expression_takes_only_its_own_columns():
    data = sample().drop("g", "h", "rw")
    assert names("y ~ .", data, fit_on=pl.all_horizontal(pl.col("a", "b") > 0)) == ["Intercept", "c", "cw"]
    assert names("y ~ .", data, case_weight=pl.col("^cw$") * 2) == ["Intercept", "a", "b", "c"]


@pytest.mark.parametrize("chosen", [pl.nth(1, 2), pl.col("^a|b$"), pl.exclude("y", "c", "cw")])
def test_a_selector_matches_in_a_batch_what_it_matched_in_the_schema(chosen):
    data = sample().drop("g", "h", "rw")
    fit = br.fit(data, y="y", x=["c", pl.sum_horizontal(chosen).alias("I(a + b)")])
    assert_same(fit.coefficients, br.fit(data, "y ~ c + I(a + b)").coefficients)


@pytest.mark.parametrize("sql", ["2 < a < 4", "b > 0 or (1>=abs(c)>-1)", "-1<=c<=1"])
def test_a_chained_comparison_is_refused(sql):
    with pytest.raises(br.FormulaError, match="Join them with AND"):
        br.fit(sample(), "y ~ a", fit_on=sql)


@pytest.mark.parametrize(
    "sql", ["2 < a AND a < 4", "(a < 3) < (b < 1)", "g <> '< <'", "case when a < 3 then b < 1 else c < 0 end"]
)
def test_other_comparisons_are_not_taken_for_a_chain(sql):
    assert br.fit(sample(), "y ~ a", fit_on=sql).stats.rows_used == sample().filter(pl.sql_expr(sql)).height


def test_a_date_in_a_condition_is_written_as_one(tmp_path):
    data = sample().with_columns(day=pl.date(2025, 1, "cw"))
    data.write_csv(tmp_path / "days.csv")
    for source in (data, tmp_path / "days.csv"):
        with pytest.raises(br.FormulaError, match="as DATE '"):
            br.fit(source, "y ~ a", fit_on="day < '2025-01-03'")
        fit = br.fit(source, "y ~ a", fit_on="day < DATE '2025-01-03'")
        assert fit.stats.rows_used == (data["cw"] < 3).sum()


def test_a_column_without_a_name_is_kept(tmp_path):
    data = sample().rename({"c": ""})
    data.write_parquet(tmp_path / "d.parquet")
    for source in (data, data.to_pandas(), data.to_arrow(), tmp_path / "d.parquet"):
        assert br.fit(source, "y ~ .").augment().collect().to_series(3).equals(data[""])
