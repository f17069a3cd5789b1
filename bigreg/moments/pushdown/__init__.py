"""Moments summed inside a database: one query, whose rows are a few small matrices."""
