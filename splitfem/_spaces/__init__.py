"""Finite-element spaces: where functions are represented and evaluated."""
