"""Prices to a tolerance."""
