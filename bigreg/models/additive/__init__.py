"""Generalised additive models: penalised splines beside ordinary terms."""
