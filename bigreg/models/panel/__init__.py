"""Least squares with absorbed effects, and two-stage least squares with or without them."""
