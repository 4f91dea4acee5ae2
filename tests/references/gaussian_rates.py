"""Gaussian short rates: Vasicek, Hull-White and G2++. Mean reversion may be zero or negative."""

import numpy as np
from scipy.special import exprel, ndtr

from . import curves
from .black_scholes import black
from .quadrature import integrate, normal_mean


class _Gaussian:
    """Bond prices are lognormal under a forward measure. Subclasses supply `discount`."""

    def __init__(self, kappa, sigma, rho):
        self.kappa, self.sigma = np.atleast_1d(kappa, sigma)
        correlation = np.where(np.eye(self.kappa.size), 1.0, rho)
        self.covariance_rate = np.outer(self.sigma, self.sigma) * correlation

    def zero_bond_option(self, sign, strike, expiry, bond_maturity):
        stdev = np.linalg.norm(self._loadings(expiry, [bond_maturity]))
        return float(
            black(sign, self.discount(bond_maturity), strike * self.discount(expiry), stdev)
        )

    def coupon_bond_option(self, sign, expiry, times, amounts):
        """Struck at 1: Jamshidian's formula in the last factor, integrated over the first."""
        values = amounts * np.array([self.discount(time) for time in times])
        strike = self.discount(expiry)
        *outer, inner = self._loadings(expiry, times).T
        if not outer:
            return float(_one_factor_option(sign, values, strike, inner))

        def conditional_value(z):
            shifted = values * np.exp(-outer[0] * z[..., None] - outer[0] ** 2 / 2)
            return _one_factor_option(sign, shifted, strike, inner)

        return normal_mean(conditional_value)

    def _loadings(self, expiry, times):
        """How far each bond's log-price at expiry falls per unit of each independent normal."""
        covariance = self.covariance_rate * duration(np.add.outer(self.kappa, self.kappa), expiry)
        tenors = np.asarray(times)[:, None] - expiry
        return duration(self.kappa, tenors) @ np.linalg.cholesky(covariance)


class Vasicek(_Gaussian):
    """dr = kappa (theta - r) dt + sigma dW."""

    def __init__(self, *, r0, kappa, theta, sigma):
        super().__init__(kappa, sigma, rho=0.0)
        self.r0, self.theta = r0, theta

    def integral_variance(self, time):
        """The variance of the integrated rate; its closed form cancels badly at small kappa."""
        return integrate(lambda t: (self.sigma * duration(self.kappa, t)) ** 2, [0.0, time])

    def discount(self, time):
        mean = self.theta * time + (self.r0 - self.theta) * duration(self.kappa[0], time)
        return float(np.exp(self.integral_variance(time) / 2 - mean))


class HullWhite(_Gaussian):
    """One or two Gaussian factors fitted to a flat `rate` or a `curve`."""

    def __init__(self, *, kappa, sigma, rho=0.0, rate=None, curve=None):
        super().__init__(kappa, sigma, rho)
        self.curve = [[1.0, rate]] if curve is None else curve

    def discount(self, time):
        return curves.discount(self.curve, time)


def duration(kappa, time):
    return time * exprel(-kappa * time)


def _one_factor_option(sign, values, strike, loadings):
    """E (sign (sum of values exp(-loadings Z - loadings^2 / 2) - strike))+ over the last axis."""
    # The bond crosses the strike once, even with negative coupons; bisect for that point.
    boundary = np.zeros((*values.shape[:-1], 1))
    for step in 20.0 * 0.5 ** np.arange(42):
        bond = np.sum(values * np.exp(-loadings * boundary - loadings**2 / 2), -1, keepdims=True)
        boundary += np.where(bond > strike, step, -step)
    received = np.sum(values * ndtr(sign * (boundary + loadings)), -1)
    return sign * (received - strike * ndtr(sign * boundary[..., 0]))
