"""Moments → models and tests. NumPy on small matrices; never sees a row."""
