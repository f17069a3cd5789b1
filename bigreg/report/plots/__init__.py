"""The parts from which any model's plots are drawn."""
