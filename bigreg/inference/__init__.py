"""Estimates with their covariance, and the tests and limits that follow. It knows no model."""
