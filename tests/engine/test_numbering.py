"""Levels get the numbers that a dict would give them, whatever their type and however they arrive."""

import pickle

import numpy as np
import polars as pl
import pytest

from bigreg.passes.numbering import Numbering

DRAWN = np.random.default_rng(1).integers(-3000, 3000, 12_000)
FACTORS = {
    "integers": [pl.Series(DRAWN * 2**40)],
    "fractions": [pl.Series(DRAWN / 4)],
    "text": [pl.Series([f"a rather long name, {value}" for value in DRAWN])],
    "interaction": [pl.Series(DRAWN % 50), pl.Series(DRAWN // 50).cast(pl.String), pl.Series(DRAWN % 3 == 0)],
}


@pytest.mark.parametrize("name", FACTORS)
def test_merged_parts_number_each_level_once(name):
    columns, parts = FACTORS[name], [Numbering(), Numbering(), Numbering()]
    for turn, start in enumerate(range(0, 6000, 500)):
        parts[turn % 2].add([column[start : start + 500] for column in columns])
    for part in parts[1:]:
        parts[0].merge(pickle.loads(pickle.dumps(part)))
    rows = list(zip(*columns, strict=True))
    numbering = Numbering(parts[0].levels[parts[0].order()])
    expected = {level: number for number, level in enumerate(sorted(set(rows[:6000])))}
    assert numbering.levels.rows() == list(expected)
    assert numbering.find(columns).tolist() == [expected.get(level, -1) for level in rows]


def test_a_number_is_one_level_however_it_is_stored():
    numbering = Numbering(pl.DataFrame({"0": [0, 7]}))
    assert numbering.find([pl.Series([7.0, None, 0.0, 0.5])]).tolist() == [1, -1, 0, -1]
