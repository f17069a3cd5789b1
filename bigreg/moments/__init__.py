"""Reduces batches of rows to moments, which can be added to one another."""
