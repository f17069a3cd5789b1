"""Batches → moments, which add."""
