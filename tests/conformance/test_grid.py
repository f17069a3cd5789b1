"""Every result × every source × every public member, against the answer from a Polars frame.

Other tests show that this answer is right. Here it is computed from batches of 7 rows, so that even for a
frame the grid compares two different passes.

Drawing is slow, so plots and reports are tried only in the pairs that DRAWN lists. All else is tried
everywhere. Databases stream so small a table: tests/database compares the sums that they push down.
"""

import inspect
from functools import cache

import pytest

import bigreg as br
from tests.conformance.answers import answer, assert_agree, members
from tests.conformance.cases import DATA, RESULTS, SOURCES
from tests.databases import Database
from tests.support import Batched

DRAWN = {
    "plot": {*((result, "parquet") for result in RESULTS), ("fit", "sqlite"), ("fit", "spark")},
    "report": {("selected", "duckdb")},
}
GRID = [
    (source, result, member)
    for source in SOURCES
    for result, case in RESULTS.items()
    for member in members(case.kind)
    if member not in DRAWN or (result, source) in DRAWN[member]
]


class Bench:
    """Makes each source, each result and each expected answer once."""

    def __init__(self, request, folder):
        self.fixture, self.folder = request.getfixturevalue, folder
        self.source, self.result, self.expected = map(cache, (self._source, self._result, self._expected))

    def file(self, name, write):
        write(self.folder / name)
        return self.folder / name

    def database(self, dialect):
        return Database(dialect, str(self.folder / f"data.{dialect}"))

    def answer(self, source, result, member):
        return answer(self.result(source, result), member, self.source(source), self.folder)

    def _source(self, name):
        return SOURCES[name](self) if name else Batched(DATA, 7)

    def _result(self, source, result):
        return RESULTS[result].on(self.source(source))

    def _expected(self, result, member):
        return self.answer(None, result, member)


@pytest.fixture(scope="module")
def bench(request, tmp_path_factory):
    return Bench(request, tmp_path_factory.mktemp("grid"))


@pytest.mark.parametrize(("source", "result", "member"), GRID)
def test_it_answers_as_in_memory(bench, source, result, member):
    case = RESULTS[result]
    assert type(bench.result(source, result)) is case.kind
    if member in case.refuses:
        with pytest.raises(br.ModelError):
            bench.answer(source, result, member)
    else:
        rel = 1e-6 if member in case.minimised else 1e-9
        assert_agree(bench.answer(source, result, member), bench.expected(result, member), member, rel)


def test_every_verb_is_in_the_grid():
    functions = filter(inspect.isfunction, (getattr(br, name) for name in br.__all__))
    verbs = {function for function in functions if "formula" in inspect.signature(function).parameters}
    assert verbs == {case.verb for case in RESULTS.values()}
