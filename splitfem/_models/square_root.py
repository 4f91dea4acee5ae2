"""How far a square-root factor travels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from splitfem._meshes.zones import gaussian_reach
from splitfem._models.annuity import annuity


@dataclass(frozen=True)
class SquareRoot:
    """dx = (inflow − kappa x) dt + sigma √x dW from `start`. Only the inflow κθ must be ≥ 0."""

    start: float
    kappa: float
    inflow: float
    sigma: float

    @property
    def feller(self) -> float:
        """Below 1, the factor reaches zero."""
        return 2 * self.inflow / max(self.sigma**2, 1e-300)

    def mean(self, time: Any) -> Any:
        return self.start * np.exp(-self.kappa * time) + self.inflow * annuity(self.kappa, time)

    def deviation(self, time: Any) -> Any:
        memory = annuity(self.kappa, time)
        level = self.start * np.exp(-self.kappa * time) + self.inflow * memory / 2
        return self.sigma * np.sqrt(memory * level)

    def reach(self, maturity: float, tail: float) -> tuple[float, float]:
        """Levels passed with a probability of about `tail`: the root of x is nearly Gaussian.

        Close to zero it is not, so there the lower level is zero itself.
        """
        times = maturity * (np.arange(9) / 8) ** 2
        # Fast reversion gives the path many independent tries.
        deviations = gaussian_reach(tail / (1 + max(self.kappa, 0) * maturity))
        spread = deviations * self.sigma * np.sqrt(annuity(self.kappa, times)) / 2
        roots = np.sqrt(self.mean(times))
        lowest = (roots - spread).min() if (spread < 0.7 * roots).all() else 0.0
        return float(lowest**2), float((roots + spread).max() ** 2)
