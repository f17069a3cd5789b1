"""Batches of rows as the columns of a model."""
