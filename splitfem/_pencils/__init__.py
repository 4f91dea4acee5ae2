"""Assembled operators M u' = A u, and the factorisations of M - shift A."""
