"""A solved model and batches → the residual variables and their summaries."""
