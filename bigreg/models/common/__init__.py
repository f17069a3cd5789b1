"""What the models beyond least squares share: their passes, results, reports and saved files."""
