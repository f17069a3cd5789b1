"""Linear least squares, solved from moments."""
