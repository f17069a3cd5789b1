"""Reads any kind of data as a schema and batches of rows. It knows no statistics."""
