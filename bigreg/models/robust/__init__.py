"""Robust regression: M, S, MM and least trimmed squares."""
