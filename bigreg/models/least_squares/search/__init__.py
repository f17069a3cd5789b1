"""Choosing terms: stepwise methods and best subsets."""
