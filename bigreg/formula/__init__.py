"""Text → a frozen design, evaluated in NumPy or compiled to SQL."""
