"""Discount curves."""

import numpy as np


def discount(curve, time):
    """Log-linear through `[[time, zero_rate], ...]`, with the last forward rate continued."""
    times, zero_rates = np.array([(0.0, 0.0), *(node for node in curve if node[0] > 0)]).T
    exponents = times * zero_rates
    last_forward = (exponents[-1] - exponents[-2]) / (times[-1] - times[-2])
    exponent = np.interp(time, times, exponents) + last_forward * max(time - times[-1], 0.0)
    return float(np.exp(-exponent))


def by_time(keys):
    """A lognormal model's keys, with each curve replaced by its flat key as a function of time.

    Each is constant between the curves' times, which are given as `knots`.
    """
    keys, knots = dict(keys), set()
    flat = {"curve": ("rate", 1), "dividend_curve": ("dividend_yield", 1), "vol_curve": ("vol", 2)}
    for name, (key, power) in flat.items():
        if name in keys:
            times, means = np.array([(0.0, 0.0), *keys.pop(name)]).T
            pieces = np.diff(times * means**power) / np.diff(times)
            keys[key] = piecewise(times[1:-1], np.sqrt(pieces) if power == 2 else pieces)
            knots.update(times[1:-1].tolist())
    return keys | {"knots": sorted(knots)}


def piecewise(times, values):
    """The first value until the first time, and so on. Further arguments are ignored."""
    return lambda time, *_: values[np.searchsorted(times, time)]
