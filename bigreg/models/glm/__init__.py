"""Generalised linear models: logistic, Poisson and their kin."""
