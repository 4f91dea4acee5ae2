"""Splitting schemes and time grids."""
