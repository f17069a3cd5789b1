"""Data with every oddity that a database must survive, and models on them."""

import datetime

import numpy as np
import polars as pl

from tests.support import sample

ODD_NAMES = ["a\"b'c", "select", "größe", "x.1", "{0}", "*", "`; --"]


def awkward(rows=240):
    rng, row = np.random.default_rng(1), pl.int_range(pl.len())
    odd = {name: rng.standard_normal(rows) for name in ODD_NAMES}
    levels = rng.choice(["O'Neil", "o'neil", "back\\slash", "{1}", "a ", "a", "%s ?"], rows)
    return sample(rows).with_columns(
        *(pl.Series(name, values) for name, values in odd.items()),
        id=row,
        y=pl.when(row % 31 > 0).then("y"),
        b=pl.when(row % 13 > 0).then("b"),
        c=pl.when(row % 17 > 0).then("c").otherwise(float("nan")),
        g=pl.when(row % 29 > 0).then("g"),
        cw=pl.when(row % 19 > 0).then("cw").otherwise(0),
        rw=pl.when(row % 23 > 0).then("rw"),
        time=pl.col("a") * 100 + 1e9,
        late=pl.col("y") + 1e9,
        big=(pl.col("b") * 2e9).cast(pl.Int64),
        money=(pl.col("a") * 7).round(4).cast(pl.Decimal(18, 4)),
        single=pl.col("b").cast(pl.Float32),
        flag=pl.col("c") > 0,
        day=pl.Series([datetime.date(2025, 1, 1 + i % 3) for i in range(rows)]),
        word=pl.Series(levels),
        fold=row % 4,
    )


WEIGHTS = {"case_weight": "cw", "reg_weight": "rw"}
MODELS = {
    "plain": {"formula": "y ~ a + b + c"},
    "weights": {"formula": "y ~ a + b + g", **WEIGHTS},
    "offset": {"formula": "y ~ time + c"},
    "types": {"formula": "y ~ big + money + flag + C(day) + C(fold)"},
    "single": {"formula": "y ~ single + I(big / cw) + I(big * big)", "case_weight": "cw"},
    "interactions": {"formula": "y ~ a * g + g:h + b:h"},
    "transforms": {"formula": "y ~ log(a + 9) + sqrt(abs(b)) + exp(-c) + I(cw / 2) + I((a + 9)^-0.5 * b)"},
    "no intercept": {"formula": "y ~ g + poly(b, 2, raw=True) - 1", "reg_weight": "rw"},
    "odd names": {"y": "y", "x": [*ODD_NAMES, "word"]},
    "fit_on": {"formula": "y ~ a + b + h", "fit_on": "id < 180 AND g <> 'p'", "case_weight": "cw"},
    "pairwise": {"formula": "y ~ a + b + c", "missing": "pairwise", "case_weight": "cw"},
    "mean": {"formula": "y ~ time + b + c", "missing": "mean", **WEIGHTS},
    "stepwise": {"formula": "y ~ a + b + c + g + word", "method": "stepwise"},
    "intercept": {"formula": "y ~ 1"},
}
