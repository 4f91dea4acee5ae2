"""Discount curves."""

import numpy as np


def discount(curve, time):
    """Log-linear through `[[time, zero_rate], ...]`, with the last forward rate continued."""
    times, zero_rates = np.array([(0.0, 0.0), *(node for node in curve if node[0] > 0)]).T
    exponents = times * zero_rates
    last_forward = (exponents[-1] - exponents[-2]) / (times[-1] - times[-2])
    exponent = np.interp(time, times, exponents) + last_forward * max(time - times[-1], 0.0)
    return float(np.exp(-exponent))
