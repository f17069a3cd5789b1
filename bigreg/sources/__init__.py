"""Anything → a schema and batches. Knows no statistics."""
