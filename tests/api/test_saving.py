import json
import pickle

import numpy as np
import polars as pl
import pytest

import bigreg as br
from tests.support import DATA, ROOT, assert_same, by_term, few_clusters, sample

TABLES = ("coefficients", "anova", "steps", "excluded", "covariance", "descriptives", "correlations")
ODD = {"a": "a\"b'c", "b": "größe `x`", "c": "Intercept", "g": "^x$", "cw": "<b>"}


def reloaded(result, folder):
    result.save(folder / "saved.json")
    return br.load(folder / "saved.json")


def assert_identical(loaded, fit):
    for name in TABLES:
        assert getattr(loaded, name).equals(getattr(fit, name)), name
    assert (loaded.stats, loaded.notes, str(loaded)) == (fit.stats, fit.notes, str(fit))


def holed(frame):
    return frame.with_columns(pl.when(pl.int_range(pl.len()) % 7 > 0).then("b"))


FITS = {
    "plain": lambda d: br.fit(d, "y ~ a * g + log(a + 9) + poly(b, 2, raw=True) + I(-c / 3)", confidence=0.9),
    "stepwise": lambda d: br.fit(d, "y ~ .", method="stepwise", case_weight="cw", reg_weight="rw"),
    "no intercept": lambda d: br.fit(d, "y ~ g + a - 1", levels={"g": ["r", "q", "p"]}),
    "pairwise": lambda d: br.fit(holed(d), "y ~ a + b", missing="pairwise"),
    "mean": lambda d: br.fit(holed(d), "y ~ a + b", missing="mean", fit_on="c > -1"),
    "restricted": lambda d: br.fit(d, "y ~ a + b + c").restrict("a + b = 1").restrict("c = 0"),
    "robust": lambda d: br.fit(d, "y ~ a + b").robust_errors(cluster="g"),
    "refined": lambda d: br.fit(d, "y ~ a + b + g").restrict("a + b = 1").refine().robust_errors(),
    "dropped": lambda d: br.fit(d, "y ~ a * g + b", hierarchy=False).drop("g"),
    "added": lambda d: br.fit(br.accumulate(d, "y ~ a + b + g"), "y ~ a").add("g"),
    "grouped": lambda d: br.fit(d, "y ~ a + b + c", groups={"bc": ["b", "c"]}, method="forward").at_step(1),
    "folds": lambda d: br.fit(d, "y ~ a + b + C(cw)", folds=4, method=br.Forward(criterion="cv")),
    "empty": lambda d: br.fit(d, "y ~ 1"),
}


@pytest.mark.parametrize("name", FITS)
@few_clusters
def test_a_loaded_fit_is_the_saved_one(name, tmp_path):
    data = sample()
    fit = FITS[name](data)
    loaded = reloaded(fit, tmp_path)
    assert_identical(loaded, fit)
    assert loaded.predict(data).collect().equals(fit.predict(data).collect())
    rows = holed(data) if name in ("pairwise", "mean") else data
    assert loaded.augment(rows, held_out=False).collect().equals(fit.augment().collect())


@pytest.mark.parametrize("seed", range(12))
def test_saved_parts_merge_to_the_fit_of_the_whole(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data = sample(120, seed).with_columns(pl.col("g").replace({"p": "O'Neil\n", "q": "\\"}))
    data = data.sort("g") if seed % 2 else data
    data = data.rename(ODD)
    options = {"y": "y", "x": [ODD[name] for name in "abcg"], "case_weight": ODD["cw"], "reg_weight": "rw"}
    cuts = [0, *sorted(rng.integers(0, 121, 3)), 120]
    parts = [reloaded(br.accumulate(data[cuts[i] : cuts[i + 1]], **options), tmp_path) for i in range(4)]
    merged, whole = br.fit(reloaded(sum(parts), tmp_path)), br.fit(data, **options)
    for name in TABLES:
        assert_same(getattr(merged, name), getattr(whole, name))


def test_a_file_of_version_1_opens():
    data = pl.read_csv(DATA / "computers.csv")
    fit = br.load(ROOT / "tests" / "saved" / "fit_v1.json")
    fresh = br.fit(
        data, "price ~ log(cpu) + ram + monitor + cpu_type", method="backward", reg_weight="harddisk"
    )
    assert_same(fit.coefficients, fresh.robust_errors().coefficients)
    assert_same(fit.steps, fresh.steps)
    moments = br.load(ROOT / "tests" / "saved" / "moments_v1.json")
    more = br.accumulate(data[20:], "price ~ cpu * ram + C(monitor)", fit_on="cpu > 1000")
    whole = br.fit(data, "price ~ cpu * ram + C(monitor)", fit_on="cpu > 1000")
    assert_same(br.fit(moments + more).coefficients, whole.coefficients)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-40], "not complete JSON"),
        (lambda text: text.replace('"rows":200', '"rows":201'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3.*Upgrade"),
        (lambda text: "a,b\n1,2\n", "not a file that bigreg saved"),
        (lambda text: "", "not a file that bigreg saved"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(damage, message, tmp_path):
    path = tmp_path / "m.json"
    br.accumulate(sample(), "y ~ a").save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(br.DataError, match=message):
        br.load(path)


def test_a_reformatted_file_still_opens(tmp_path):
    path, fit = tmp_path / "m.json", br.fit(sample(), "y ~ a + g")
    fit.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True))
    assert_identical(br.load(path), fit)


def test_what_cannot_be_saved_leaves_the_target_alone(tmp_path):
    path = tmp_path / "m.json"
    path.write_text("before")
    with pytest.raises(br.ModelError, match="Polars expression"):
        br.fit(sample(), y="y", x=[pl.col("a").sin()]).save(path)
    assert path.read_text() == "before"


def test_a_loaded_fit_asks_for_its_rows(tmp_path):
    data = sample()
    loaded = reloaded(br.fit(data, "y ~ a", fit_on=pl.col("b") > 0), tmp_path)
    with pytest.raises(br.ModelError, match="source="):
        loaded.diagnose()
    with pytest.raises(br.ModelError, match="SQL condition"):
        loaded.diagnose(source=data, held_out=False)
    assert loaded.diagnose(source=data, held_out=True).holdout["n"][0] == 200


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + b", {}, 'term "b"'),
        ("y ~ a", {"case_weight": "cw"}, "case_weight="),
        ("y ~ a", {"missing": "mean"}, "missing="),
        ("c ~ a", {}, "response"),
    ],
)
def test_unlike_parts_are_refused_with_the_difference(formula, options, message):
    with pytest.raises(br.ModelError, match=message):
        br.accumulate(sample(), "y ~ a") + br.accumulate(sample(), formula, **options)


def test_moments_travel_between_processes():
    moments = br.accumulate(sample(), "y ~ a + g")
    assert by_term(br.fit(pickle.loads(pickle.dumps(moments)))) == by_term(br.fit(moments))


def test_parts_that_would_split_a_level_or_move_the_reference_are_refused():
    day = pl.date(2025, 1, 1 + pl.col("cw"))
    dates, micro, nano = (
        br.accumulate(sample().with_columns(day=day.cast(dtype)), "y ~ C(day)")
        for dtype in (pl.Date, pl.Datetime("us"), pl.Datetime("ns"))
    )
    assert br.fit(nano + nano).stats.df_model == 2
    for other in (dates, nano):
        with pytest.raises(br.ModelError, match=r'"day" have different types'):
            micro + other
    first, second = (br.accumulate(sample(), "y ~ h", levels={"h": list(order)}) for order in ("uv", "vu"))
    with pytest.raises(br.ModelError, match="reference"):
        first + second


def test_numpy_booleans_are_saved(tmp_path):
    fit = br.fit(sample(), "y ~ a", intercept=np.True_, hierarchy=np.True_)
    assert_identical(reloaded(fit, tmp_path), fit)


def test_conditions_that_print_alike_are_told_apart():
    first, same, other = (
        br.accumulate(sample(), "y ~ a", fit_on=pl.col("cw").is_in([*range(20), middle, *range(30, 50)]))
        for middle in (21, 21, 22)
    )
    assert br.fit(first + same).stats.n == 400
    with pytest.raises(br.ModelError, match="fit_on"):
        first + other
