"""Arithmetic trees as SQL, in each dialect."""
