"""Linear mixed models, fitted on cross-products."""
