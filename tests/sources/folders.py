"""Folders whose reading must be the same on a disk and in a bucket."""

import warnings
from typing import NamedTuple

import pytest

import bigreg as br
from tests.support import sample

ROWS = sample(10)


class Case(NamedTuple):
    files: list[str]
    paths: list[str]
    read: int
    warned: str = ""


LITTER = [
    "_SUCCESS",
    ".a.parquet.crc",
    "._a.parquet",
    "README.md",
    "_temporary/0/a.parquet",
    ".git/a.parquet",
]
EVERY_WAY = ["", "*", "**", "**/*"]
CASES = {
    "litter": Case(["a.parquet", "k=1/b.parquet", *LITTER], [*EVERY_WAY, "**/*.parquet"], 2),
    "no suffix": Case(["a.parquet", "000000_0"], EVERY_WAY, 2),
    "a lock": Case(["a.csv", "~$a.csv", "README.txt"], [*EVERY_WAY, "*.csv"], 1),
    "json": Case(["part-0.json", "part-1.json"], [*EVERY_WAY, "*.json"], 2),
    "json beside others": Case(["a.parquet", "b.json"], EVERY_WAY, 1, "b.json"),
    "a copy": Case(["a.parquet", "a.parquet.bak"], EVERY_WAY, 1, "a.parquet.bak"),
    "text in a folder": Case(["a.csv", "b.txt"], [""], 1, "b.txt"),
    "text in a glob": Case(["a.csv", "b.txt"], ["*"], 2),
    "a glob that chooses": Case(["a.csv", "b.txt", "c.parquet"], ["*.txt", "[a].csv"], 1),
    "a hidden folder": Case(["k/a.csv", "_old/b.csv"], [*EVERY_WAY, "*/*.csv"], 1, "b.csv"),
    "a hidden folder, named": Case(["_old/b.csv", "_k=1/a.csv"], ["_old", "_o*/*.csv", "_k=1"], 1),
    "twice": Case(["a.csv"], ["a.csv|*.csv", "|a.csv"], 2, "a.csv 2 times"),
}
TABLES = {
    "Delta": ["t/data/a.parquet", "t/_delta_log/00000000000000000000.json"],
    "Iceberg": ["t/data/a.parquet", "t/metadata/v2.metadata.json"],
    "Hudi": ["t/data/a.parquet", "t/.hoodie/hoodie.properties"],
}


def lay_out(folder, names):
    for name in names:
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        writers = {".csv": ROWS.write_csv, ".txt": ROWS.write_csv, ".json": ROWS.write_ndjson}
        writers.get(path.suffix, ROWS.write_parquet)(path)
    return str(folder)


def check_case(name, root, **options):
    case = CASES[name]
    for paths in case.paths:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = br.fit([f"{root}/{path}" for path in paths.split("|")], "y ~ a", **options)
        said = [str(warning.message) for warning in caught if warning.category is br.BigregWarning]
        assert fit.stats.rows_read == 10 * case.read, paths
        assert [case.warned in text for text in said] == [True] * bool(case.warned), paths


def check_table(kind, root, **options):
    for path in ["", "t/data", "t/data/*.parquet", "**/*.parquet", "t/*", *["t"] * (kind != "Delta")]:
        with pytest.raises(br.DataError, match=f"{kind} format.* Pass "):
            br.fit(f"{root}/{path}", "y ~ a", **options)
    with pytest.warns(br.BigregWarning, match="deleted or replaced|count as often") as caught:
        assert br.fit([f"{root}/t/data/a.parquet"] * 2, "y ~ a", **options).stats.rows_read == 20
    assert any("deleted or replaced" in str(warning.message) for warning in caught)
    assert br.fit(f"{root}/t/data/a.parquet", "y ~ a", **options).stats.rows_read == 10
