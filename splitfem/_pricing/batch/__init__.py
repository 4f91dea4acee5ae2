"""Prices and Greeks of the contracts that suit a batch, each to its own tolerance."""
