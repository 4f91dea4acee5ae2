"""European options on two or three lognormal assets with a positive definite correlation.

Given the other assets the last one is lognormal, which leaves an integral of Black's formula.
"""

import numpy as np

from .black_scholes import SIGN, black
from .quadrature import normal_mean, normal_mean_2d


def basket(*, type, strike, maturity, weights, spot, vol, correlation, rate, dividend_yield=0.0):
    """An option on a weighted sum; negative weights make it a spread."""
    forwards, covariance = _terminal_law(maturity, spot, vol, correlation, rate, dividend_yield)
    legs = np.asarray(weights) * forwards
    # The integrand is smoothest when the leg with the most risk of its own comes last.
    order = np.argsort(legs**2 / np.diag(np.linalg.inv(covariance)))
    size = abs(legs).sum()
    loadings = np.linalg.cholesky(covariance[np.ix_(order, order)])
    last_sign = np.sign(legs[order[-1]])

    def conditional_value(*normals):
        *known, last = _conditional_means(legs[order] / size, loadings, normals)
        residual_strike = last_sign * (strike / size - sum(known))
        return black(SIGN[type] * last_sign, abs(last), residual_strike, loadings[-1, -1])

    mean = {2: normal_mean, 3: normal_mean_2d}[len(legs)]
    return float(size * np.exp(-rate * maturity) * mean(conditional_value))


def rainbow(
    *, type, strike, maturity, underlying, spot, vol, correlation, rate, dividend_yield=0.0
):
    """An option on the largest (`underlying="max"`) or smallest (`"min"`) asset."""
    forwards, covariance = _terminal_law(maturity, spot, vol, correlation, rate, dividend_yield)
    size = forwards.max()
    loadings = np.linalg.cholesky(covariance)
    sign, unit_strike = SIGN[type], strike / size
    side, extreme = {"max": (1, np.maximum), "min": (-1, np.minimum)}[underlying]

    def conditional_value(*normals):
        *known, last = _conditional_means(forwards / size, loadings, normals)
        leader = extreme(known[0], known[-1])
        # The last asset matters only beyond the leader, so the payoff is the leader's plus an
        # option (or a spread of two) on that excess.
        beyond_both = black(side, last, extreme(leader, unit_strike), loadings[-1, -1])
        intrinsic = np.maximum(sign * (leader - unit_strike), 0.0)
        if sign == side:
            return intrinsic + beyond_both
        return intrinsic + beyond_both - black(side, last, leader, loadings[-1, -1])

    mean = {2: normal_mean, 3: normal_mean_2d}[len(forwards)]
    return float(size * np.exp(-rate * maturity) * mean(conditional_value))


def _terminal_law(maturity, spot, vol, correlation, rate, dividend_yield):
    forwards = np.asarray(spot) * np.exp((rate - np.asarray(dividend_yield)) * maturity)
    if np.ndim(correlation) == 0:
        correlation = np.where(np.eye(len(forwards)), 1.0, correlation)
    return forwards, np.outer(vol, vol) * correlation * maturity


def _conditional_means(forwards, loadings, normals):
    """Each asset's mean given all the independent normals but the last."""
    return [
        forward * np.exp(sum(a * z - a**2 / 2 for a, z in zip(row[:-1], normals, strict=True)))
        for forward, row in zip(forwards, loadings, strict=True)
    ]
