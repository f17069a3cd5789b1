"""Find the public members of a result, ask each for its answer, and compare two answers."""

import inspect
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from numbers import Real

import duckdb
import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from polars.testing import assert_frame_equal

import bigreg as br
from bigreg.scoring.response import regressors
from tests.conformance.cases import ARGUMENTS, DATA

PROTOCOLS = ("__repr__", "_repr_html_", "__add__")
# The only notes in which sources may differ, alone or as an item of a list in text or HTML.
ABOUT_THE_SOURCE = re.compile(
    r"(\n- |\s*<li>(\s*<b></b>\s*)?)?"
    r"(Streamed the rows from|The source has no assured row order)[^.]*\.(</li>)?"
)


def members(kind):
    """Constructors aside, as they take no source. A verb that returns a table has only that."""
    if kind is pl.DataFrame:
        return ["table"]
    names = {*dir(kind), *(field.name for field in (fields(kind) if is_dataclass(kind) else ()))}
    return sorted(
        name
        for name in names
        if (name in PROTOCOLS or not name.startswith("_")) and not inspect.ismethod(getattr(kind, name, None))
    )


def answer(result, member, source, folder):
    """What the member gives or writes, as plain values."""
    if isinstance(result, pl.DataFrame):
        return result
    value = getattr(result, member)
    match member:
        case "predict":
            return plain(value(source))
        case "test" | "estimate" if isinstance(result, br.Result):
            return value(ARGUMENTS[member][0].replace("Intercept", result._model.estimates.names[0]))
        case "means" | "contrasts" if "g" not in (one.name for one in regressors(result._model)):
            with pytest.raises(br.ModelError):
                value(*ARGUMENTS[member])
            return None
        case "__add__":
            return plain(value(result))
        case "to_sql":
            with duckdb.connect() as connection:
                return connection.register("data", DATA.to_arrow()).sql(value("data")).pl()
        case "write":
            value(folder / "rows.parquet")
            return pl.read_parquet(folder / "rows.parquet")
        case "save":
            value(folder / "saved.json")
            return plain(br.load(folder / "saved.json"))
        case "report":
            value(folder / "report.html")
            page = (folder / "report.html").read_text(encoding="utf-8")
            # Its words and tables, without the images and the source's name.
            return plain(re.sub(r'base64,[^"]*|Data: .*?\. (?=Rows are)', "", page))
    return plain(value(*ARGUMENTS.get(member, ())) if inspect.ismethod(value) else value)


def plain(value):
    """Tables, arrays, numbers and text, in dicts and lists. A result within a result gives its attributes."""
    if value is None or isinstance(value, pl.DataFrame | np.ndarray | Real):
        return value
    if isinstance(value, str):
        return ABOUT_THE_SOURCE.sub("", value)
    if isinstance(value, pl.LazyFrame):
        return value.collect()
    if hasattr(value, "toArrow"):
        return pl.DataFrame(value.toArrow())
    if isinstance(value, Figure):
        return [_drawn(axes) for axes in value.axes]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Iterable):
        return [
            plain(item) for item in value if not (isinstance(item, str) and ABOUT_THE_SOURCE.fullmatch(item))
        ]
    assert type(value).__module__.startswith("bigreg."), f"say here how to compare a {type(value)}"
    attributes = {name: getattr(value, name) for name in members(type(value))}
    return {name: plain(item) for name, item in attributes.items() if not callable(item)}


def _drawn(axes):
    return {
        "words": [axes.get_title("left"), axes.get_title(), axes.get_xlabel(), axes.get_ylabel()],
        "lines": [line.get_xydata() for line in axes.lines],
        "points": [np.asarray(points.get_offsets()) for points in axes.collections],
        "shapes": [shape.get_verts() for shape in axes.patches],
    }


def assert_agree(found, expected, where, rel):
    """`where` is the path to the value, for the message."""
    if isinstance(expected, pl.DataFrame):
        assert_frame_equal(found, expected, rel_tol=rel, abs_tol=1e-11)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_allclose(found, expected, rtol=rel, atol=1e-11, err_msg=where, strict=True)
    elif isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key, item in expected.items():
            assert_agree(found[key], item, f"{where}.{key}", rel)
    elif isinstance(expected, list):
        assert len(found) == len(expected), f"{where}: {found}"
        for position, item in enumerate(expected):
            assert_agree(found[position], item, f"{where}[{position}]", rel)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rel, abs=1e-11), where
    else:
        assert found == expected, where
