"""What keys measure, and the values that are valid but probably in another unit than meant."""

from collections.abc import Collection, Iterator

from splitfem._spec import Spec

# These take tenors such as 18M.
TIMES = {"time", "start", "maturity", "bond_maturity", "swap_maturity"}

_RATES = {"rate", "zero_rate", "r0", "rate_theta", "dividend_yield", "coupon"}
_PRICES = {"lower_barrier", "upper_barrier", "rebate", "call_schedule"}
_STRUCK_AT_A_RATE = ("cap", "floor", "swaption")

# A rate of 1.5 is within the bounds, but it is nearly always meant as 1.5%.
_HIGH_RATE = 0.5


def doubts(spec: Spec, percentages: Collection[str]) -> Iterator[tuple[str, str]]:
    """Keys with what to say of them. `percentages` are the keys that were written with a %."""
    rate_strike = getattr(spec, "kind", "") in _STRUCK_AT_A_RATE
    for key, value in vars(spec).items():
        if key in percentages:
            if key in _PRICES or (key == "strike" and not rate_strike):
                yield key, "is an amount of money: 100% was read as 1, not as the spot or the face"
        elif key in _RATES or (key == "strike" and rate_strike):
            entries = value if isinstance(value, tuple) else [value or 0.0]
            if abs(rate := max(entries, key=abs)) >= _HIGH_RATE:
                yield key, f'{rate:g} was read as {100 * rate:g}%; for {rate:g}%, write "{rate:g}%"'
