"""Reading a source as a fit does, and as output that repeats the input does."""

import polars as pl


def read(source, columns=None, text=()):
    columns = source.schema.names() if columns is None else columns
    resolved = source.resolve_types(columns, text)
    return collect(resolved, columns)


def read_whole(source, resolved=()):
    whole = source.resolve_types(resolved).with_lossless_types()
    return collect(whole, whole.schema.names())


def collect(source, columns):
    schema = pl.Schema({name: source.schema[name] for name in columns})
    batches = list(source.batches(columns))
    assert all(batch.schema == schema for batch in batches)
    return pl.concat(batches) if batches else pl.DataFrame(schema=schema)
