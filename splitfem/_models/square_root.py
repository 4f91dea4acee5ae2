"""How far a square-root factor travels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel

from splitfem._meshes.zones import gaussian_reach


@dataclass(frozen=True)
class SquareRoot:
    """dx = (inflow − kappa x) dt + sigma √x dW from `start`. Only the inflow κθ must be ≥ 0."""

    start: float
    kappa: float
    inflow: float
    sigma: float

    def _annuity(self, time: Any) -> Any:
        return time * exprel(-self.kappa * time)

    def mean(self, time: Any) -> Any:
        return self.start * np.exp(-self.kappa * time) + self.inflow * self._annuity(time)

    def deviation(self, time: Any) -> Any:
        annuity = self._annuity(time)
        level = self.start * np.exp(-self.kappa * time) + self.inflow * annuity / 2
        return self.sigma * np.sqrt(annuity * level)

    def ceiling(self, maturity: float, tail: float) -> float:
        """A level passed with a probability of about `tail`: the root of x is nearly Gaussian."""
        times = maturity * (np.arange(9) / 8) ** 2
        # Fast reversion gives the path many independent tries.
        reach = gaussian_reach(tail / (1 + max(self.kappa, 0) * maturity))
        roots = np.sqrt(self.mean(times)) + reach * self.sigma * np.sqrt(self._annuity(times)) / 2
        return float(roots.max() ** 2)
