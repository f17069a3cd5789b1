"""Passes over a source: which rows count, and the one loop that reads them."""
