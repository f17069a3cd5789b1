"""However a saved file is changed, it is refused, or it opens, prints and predicts."""

import hashlib
import json
import warnings
from functools import reduce
from operator import getitem

import polars as pl
import pytest

import bigreg as br
from tests.conformance.cases import DATA as SAMPLE
from tests.conformance.cases import RESULTS
from tests.fuzz.driver import SECONDS, fuzz
from tests.support import DATA, ROOT

COMPUTERS = pl.read_csv(DATA / "computers.csv").head(5).with_columns(dose=1.4, fast=True)
SAVED = ROOT / "tests" / "saved"
ROWS = SAMPLE.head(5).hstack(COMPUTERS)
VALUES = [
    *[None, True, False, 0, 1, -1, 2, 0.5, -0.5, 10**9, 10**30, 1e300, -1e300, 1e-300, "", "x", "nan", "inf"],
    *[[], [[]], [0], ["x"], {}, {"number": "nan"}, {"number": "inf"}, {"column": "x"}, {"record": {}}],
]


def sealed(document):
    """With the checksum that docs/format.md defines."""
    content = json.dumps(document["content"], sort_keys=True, separators=(",", ":"))
    return document | {"checksum": hashlib.sha256(content.encode()).hexdigest()}


def places_in(part):
    """Every container in the JSON, with each of its keys. Of a list of numbers, only the first and last."""
    keys = list(part) if isinstance(part, dict) else range(len(part)) if isinstance(part, list) else []
    for key in keys:
        if isinstance(part, dict) or not isinstance(part[key], float) or key in (0, len(part) - 1):
            yield part, key
            yield from places_in(part[key])


def changed(text, rng):
    """The text of a file with a part or two changed, and what was done."""
    document, done = json.loads(text), []
    for _ in range(rng.choice([1, 1, 1, 2])):
        # A model's own part is small beside its moments, so each is as likely to be chosen.
        places = list(places_in(rng.choice(list(document["content"].values()))))
        (part, key), (other, its) = rng.choice(places), rng.choice(places)
        how, before = rng.choice(["set"] * 5 + ["copy", "drop", "repeat"]), repr(part[key])[:60]
        if how == "drop":
            del part[key]
        elif how == "repeat" and isinstance(part, list):
            part.insert(key, part[key])
        else:
            part[key] = json.loads(json.dumps(other[its] if how == "copy" else rng.choice(VALUES)))
            how = repr(part[key])[:60]
        done.append(f"{key}: {before} -> {how}")
    return document, done


@pytest.mark.filterwarnings("ignore::bigreg.BigregWarning")
def test_any_changed_file_is_opened_or_refused(tmp_path):
    path = tmp_path / "changed.json"
    texts = {file.stem: file.read_text() for file in sorted(SAVED.glob("*_v?.json"))}
    for name, case in RESULTS.items() if SECONDS else ():
        if hasattr(case.kind, "save"):
            case.on(SAMPLE).save(path)
            texts[name] = path.read_text()

    def attempt(_):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", br.BigregWarning)
            loaded = br.load(path)
        if any("too extreme" in str(warning.message) for warning in caught):
            # The user was told of the overflow, which NumPy goes on to report.
            warnings.simplefilter("ignore", RuntimeWarning)
        str(loaded)
        fit = br.fit(loaded) if isinstance(loaded, br.Moments) else loaded
        str(fit)
        fit.predict(ROWS).collect()

    def make(rng):
        name, how = rng.choice(list(texts)), rng.choice(["sealed"] * 9 + ["stale", "envelope", "bytes"])
        document, done = changed(texts[name], rng)
        if how == "envelope":
            document[rng.choice(list(document))] = rng.choice(VALUES)
        content = json.dumps(sealed(document) if how == "sealed" else document).encode()
        if how == "bytes":
            at = rng.randrange(len(content))
            content = content[:at] + rng.randbytes(1) + content[at + rng.choice([1, len(content)]) :]
        path.write_bytes(content)
        return name, how, done

    fuzz(make, attempt, seeded=100)


def rewritten(result, place, value, path):
    """Save the result with another value at a place such as "fit.steps.0", and a checksum that matches."""
    result.save(path)
    document = json.loads(path.read_text())
    *outer, last = (int(key) if key.isdigit() else key for key in place.split("."))
    reduce(getitem, outer, document["content"])[last] = value
    path.write_text(json.dumps(sealed(document)))
    return path


@pytest.mark.parametrize(
    ("verb", "place", "value"),
    [
        (br.fit, "fit.confidence", None),
        (br.fit, "moments.totals.counts.read", "x"),
        (br.fit, "moments.totals.folds.0.1.weight", 0),
        (br.fit, "moments.design.responses.0.values", []),
        (br.glm, "model.state.theta", 1),
        (br.glm, "model.state.root.shape", [-1]),
        (br.glm, "model.state.theta", {"array": [1e300], "shape": [1], "type": "i"}),
        (br.accumulate, "moments.totals.folds", []),
        (br.accumulate, "moments.totals.counts.read", {}),
        (br.accumulate, "moments.rules.reg_weight", {"name": "w", "categorical": False, "values": []}),
        (
            br.accumulate,
            "moments.rules.folds",
            {"name": "w", "categorical": True, "values": [{"column": {}}]},
        ),
        (br.accumulate, "moments.totals.folds.0.1.factor.0.0", "nan"),
        (br.accumulate, "moments.totals.folds.0.1.mean.0", "nan"),
        (br.accumulate, "moments.design.terms.0", []),
        (
            br.accumulate,
            "moments.design.terms.0",
            [{"name": "a", "categorical": False, "values": [{"column": "a"}]}] * 2,
        ),
        (br.accumulate, "moments.design.terms.1.0.values.0.column", "a"),
    ],
)
def test_parts_that_do_not_fit_together_are_refused_on_opening(verb, place, value, tmp_path):
    path = rewritten(verb(SAMPLE, "y ~ a + c"), place, value, tmp_path / "fit.json")
    with pytest.raises(br.DataError, match="is damaged: a part is missing or malformed"):
        br.load(path)


def test_a_file_whose_numbers_overflow_opens_with_a_warning(tmp_path):
    path = rewritten(br.glm(SAMPLE, "y ~ a"), "model.state.root.array.0", 1e300, tmp_path / "fit.json")
    with pytest.warns(br.BigregWarning, match="too extreme"):
        assert br.load(path).stats.rows_used == SAMPLE.height


def test_an_intercept_is_one_column_whatever_number_marks_it(tmp_path):
    fit = br.fit(SAMPLE, "y ~ a")
    loaded = br.load(rewritten(fit, "moments.design.intercept", 10**9, tmp_path / "fit.json"))
    assert loaded.coefficients.equals(fit.coefficients)
