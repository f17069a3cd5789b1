"""The per-row values of a fitted model, in NumPy and in SQL, and their summaries."""
