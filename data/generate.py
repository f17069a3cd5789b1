"""Write a seeded table of any size, a block at a time: python data/generate.py big.parquet --rows 10000000

y = 1 + Σ slope(j)·xj + noise, where the predictors share a factor and every second one has no effect.
With --customers or --workers it writes the small teaching table of that name instead.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

BLOCK_VALUES = 2_000_000


def slopes(predictors: int) -> np.ndarray:
    return np.array([0.0 if j % 2 else 1 / (1 + j) for j in range(predictors)])


def blocks(
    rows: int,
    predictors: int = 20,
    *,
    levels: int = 0,
    groups: int = 0,
    gaps: bool = False,
    collinear: bool = False,
    seed: int = 0,
) -> Iterator[pl.DataFrame]:
    rng, size = np.random.default_rng(seed), max(BLOCK_VALUES // (predictors + 1), 1)
    for start in range(0, max(rows, 1), size):
        count = min(size, rows - start)
        x = rng.standard_normal((predictors, count)) + 0.5 * rng.standard_normal(count)
        if collinear:
            x[-1] = x[0] + 1e-5 * x[-1]
        y = 1 + slopes(predictors) @ x + rng.standard_normal(count)
        extra = {}
        if levels:
            codes = rng.integers(levels, size=count)
            y += codes / levels
            extra["brand"] = pl.Series([f"brand {code:02}" for code in range(levels)]).gather(codes)
        if groups:
            extra["store"] = rng.integers(groups, size=count)
        if gaps:
            extra["weight"] = rng.uniform(0.5, 2, count)
            x[rng.random(x.shape) < 0.005] = np.nan
        yield pl.DataFrame(
            {"y": y, **{f"x{j + 1}": column for j, column in enumerate(x)}, **extra}, nan_to_null=True
        )


def customers(rows: int = 1000, stores: int = 40, seed: int = 0) -> pl.DataFrame:
    """An outcome of each kind. Age has a curved effect, a store's customers are alike, and region is idle."""
    rng = np.random.default_rng(seed)
    store, plan = rng.integers(stores, size=rows), rng.choice(3, rows, p=[0.45, 0.35, 0.2])
    service = rng.standard_normal(stores)[store]
    age, income = rng.integers(18, 81, rows), np.round(rng.lognormal(np.log(50), 0.35, rows), 1)
    distance, discount = np.round(rng.gamma(3, 2, rows), 1), rng.integers(2, size=rows)
    midlife, richer, farther = 1 - ((age - 48) / 20) ** 2, (income - 50) / 20, (distance - 6) / 3.5
    stay = 30 * np.exp(0.35 * plan - 0.3 * farther + 0.3 * discount + 0.15 * service) * rng.weibull(1.4, rows)
    watched = rng.uniform(12, 60, rows)
    months = np.ceil(np.minimum(stay, watched))
    rate = 0.3 * np.exp(0.25 * plan - 0.35 * farther + 0.1 * service) * rng.gamma(3, 1 / 3, rows)
    liking = 0.5 * plan - 0.5 * farther + 0.6 * discount + 0.5 * service + rng.logistic(size=rows)
    urge = -1.7 + 0.9 * midlife + 0.7 * richer + 0.9 * discount + 0.4 * plan + 0.3 * service
    usual = 40 * np.exp(0.2 * midlife + 0.2 * richer + 0.3 * plan + 0.15 * service)
    return pl.DataFrame(
        {
            "store": store + 1,
            "region": np.array(["east", "north", "south", "west"])[store % 4],
            "plan": np.array(["basic", "plus", "pro"])[plan],
            "age": age,
            "income": income,
            "distance": distance,
            "discount": discount,
            "upgraded": (rng.logistic(size=rows) < urge).astype(int),
            "visits": rng.poisson(rate * months),
            "rating": 1 + np.digitize(liking, [-1.5, -0.3, 0.9, 2.2]),
            "spend": np.round(rng.gamma(5, usual / 5), 2),
            "months": months.astype(int),
            "left": (stay <= watched).astype(int),
        }
    )


def workers(people: int = 200, firms: int = 30, years: int = 6, seed: int = 0) -> pl.DataFrame:
    """An unbalanced panel. A day of training adds 0.02 to the log wage, but drive raises both."""
    rng, shape = np.random.default_rng(seed), (people, years)
    ability, premium = 0.3 * rng.standard_normal((people, 1)), 0.15 * rng.standard_normal(firms)
    jobs = np.cumsum(rng.random(shape) < 0.2, axis=1)
    firm = np.take_along_axis(rng.integers(firms, size=(people, years + 1)), jobs, axis=1)
    drive, voucher = rng.standard_normal(shape), rng.integers(2, size=shape)
    distance = np.round(rng.gamma(3, 2, shape), 1)
    hours = np.round(38 + 8 * ability + 4 * rng.standard_normal(shape))
    wish = 7 + 3 * voucher - 0.3 * distance + 1.5 * drive + 3 * ability + rng.standard_normal(shape)
    training = np.maximum(np.round(wish), 0)
    pay = 2.8 + 0.02 * training + 0.005 * hours + ability + premium[firm] + 0.03 * np.arange(years)
    columns = {
        "worker": np.arange(1, people + 1)[:, None],
        "firm": firm + 1,
        "year": 2015 + np.arange(years),
        "hours": hours.astype(int),
        "training": training.astype(int),
        "voucher": voucher,
        "distance": distance,
        "wage": np.round(np.exp(pay + 0.06 * drive + 0.08 * rng.standard_normal(shape)), 2),
    }
    seen = rng.random(shape) < 0.7
    return pl.DataFrame({name: np.broadcast_to(values, shape)[seen] for name, values in columns.items()})


def write(path: Path, rows: int, predictors: int = 20, compression: str = "zstd", **options: int) -> None:
    schema = next(blocks(0, predictors, **options)).schema
    frame = register_io_source(lambda *_: blocks(rows, predictors, **options), schema=schema)
    if path.suffix == ".csv":
        frame.sink_csv(path, float_precision=6)
    else:
        frame.sink_parquet(path, compression=compression)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path, help="a .parquet or .csv file")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--predictors", type=int, default=20)
    parser.add_argument("--levels", type=int, default=0, help="add a factor, brand, with this many levels")
    parser.add_argument("--groups", type=int, default=0, help="add a key, store, with this many values")
    parser.add_argument("--gaps", action="store_true", help="add weights, and leave out 0.5%% of the values")
    parser.add_argument("--collinear", action="store_true", help="make the last predictor nearly the first")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--customers", action="store_true", help="write customers.csv, whose size is fixed")
    parser.add_argument("--workers", action="store_true", help="write workers.csv, whose size is fixed")
    arguments = vars(parser.parse_args())
    if tables := [make for make in (customers, workers) if arguments.pop(make.__name__)]:
        tables[0]().write_csv(arguments["path"])
    else:
        write(**arguments)
