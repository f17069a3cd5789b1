"""Parses a formula into a design, whose arithmetic NumPy evaluates or SQL compiles."""
