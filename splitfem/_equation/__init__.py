"""The equation: an SDE, its generator, its boundaries, its events and its split."""
