"""Contracts: payoffs, boundaries and events."""
