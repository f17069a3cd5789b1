"""Pure functions of arrays: factors, products and distributions."""
