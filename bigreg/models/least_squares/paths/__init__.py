"""Coefficient paths: LAR, LASSO, ridge, principal components and partial least squares."""
