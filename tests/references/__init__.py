"""Reference prices that share no code with the solver: closed forms and low-dimensional integrals.

Arguments are keywords named as in a job file.
"""

from . import barriers, black_scholes, cev, heston, multi_asset, rates

__all__ = ["barriers", "black_scholes", "cev", "heston", "multi_asset", "rates"]
