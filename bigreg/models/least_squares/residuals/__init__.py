"""What least squares learns from a second pass over the rows."""
