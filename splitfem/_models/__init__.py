"""Models: an SDE, its coordinates, and how far its factors travel."""
