"""The moments of correlated Gaussian factors dxᵢ = −kappaᵢ xᵢ dt + sigmaᵢ dWᵢ that start at 0."""

from typing import Any

import numpy as np

from splitfem._arrays import Array
from splitfem._models.annuity import annuity
from splitfem._spaces.line import gauss


class OrnsteinUhlenbeck:
    def __init__(self, kappa: Any, sigma: Any, rho: float = 0.0) -> None:
        self.kappa, self.sigma = np.atleast_1d(kappa), np.atleast_1d(sigma)
        self.correlation = np.where(np.eye(len(self.kappa)), 1.0, rho)
        self.noise = self.correlation * np.outer(self.sigma, self.sigma)

    def loadings(self, time: Any) -> Array:
        """B, along a new last axis: a bond of that length falls by B per unit of a factor."""
        return annuity(self.kappa, np.asarray(time)[..., None])

    def covariance(self, time: float) -> Array:
        return self.noise * annuity(np.add.outer(self.kappa, self.kappa), time)

    def integral_variance(self, time: Any) -> Array:
        """The variance of ∫ Σ xᵢ dt, by quadrature since its formula cancels for small kappa."""
        x, w = gauss(12)
        edges = np.append(0.0, 4.0 ** np.arange(-6, 1))
        points = (edges[:-1, None] + np.diff(edges)[:, None] * x).ravel()
        weights = np.outer(np.diff(edges), w).ravel()
        loadings = self.loadings(np.multiply.outer(time, points))
        return time * (((loadings @ self.noise) * loadings).sum(axis=-1) @ weights)

    def forward_shift(self, maturity: float, payment: float) -> Array:
        """The mean at the maturity under the measure of a bond that pays at `payment`."""
        x, w = gauss(16)
        decay = np.exp(-np.outer(maturity * (1 - x), self.kappa))
        return -maturity * w @ (decay * (self.loadings(payment - maturity * x) @ self.noise))
