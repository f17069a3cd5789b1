"""Parses blocks of rows into typed columns, in order."""

from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor

import polars as pl

from bigreg.sources.ahead import read_ahead
from bigreg.sources.base import reading
from bigreg.sources.csv.readers import Reader
from bigreg.sources.csv.rows import Block
from bigreg.sources.csv.table import Cells, Table

# Part of each parse runs on one core, so a second keeps the others busy meanwhile.
PARSES_AT_ONCE = 2

Columns = dict[str, pl.Series]


def typed_blocks(table: Table, readers: Mapping[str, Reader]) -> Iterator[tuple[int, Columns]]:
    """The number of rows and the columns of each block of a file."""

    def parse(block: Block) -> tuple[Block, Columns]:
        # What a reader has learnt by now is only a hint: it checks whatever it is given.
        plain = {name: style for name, reader in readers.items() if (style := reader.plain)}
        return block, table.fields(block, list(readers), plain) if readers else {}

    def typed(block: Block, fields: Columns) -> tuple[int, Columns]:
        with reading(table.name):
            cells = (Cells(name, values, block.lines, table) for name, values in fields.items())
            return len(block.lines), {column.name: readers[column.name].read(column) for column in cells}

    if table.first_block is None:
        return
    for reader in readers.values():
        reader.start(table)
    yield typed(*parse(table.first_block))
    with ThreadPoolExecutor(PARSES_AT_ONCE, thread_name_prefix="bigreg-parse") as threads:
        pending: deque[Future[tuple[Block, Columns]]] = deque()
        for block in read_ahead(table.later_blocks):
            pending.append(threads.submit(parse, block))
            if len(pending) == PARSES_AT_ONCE:
                yield typed(*pending.popleft().result())
        while pending:
            yield typed(*pending.popleft().result())
