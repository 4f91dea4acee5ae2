"""The form of a fitted local volatility."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander

from splitfem._arrays import Array

TERMS = 32

# The volatility stays within e^±3.5, a factor of 33, of its level.
_LOG_RANGE = 3.5


@dataclass(frozen=True)
class Shape:
    """The local volatility between two quoted maturities, by x = log(spot / forward).

    Its logarithm is a Chebyshev series in x / √(x² + width²), pressed into a finite range. So it is
    analytic, positive and bounded, has most detail within `width` of the money, and levels off in
    the wings.
    """

    level: float
    width: float
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        series = chebval(self._argument(x), self.coefficients)
        return self.level * np.exp(_LOG_RANGE * np.tanh(series / _LOG_RANGE))

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        """The volatility, and the derivatives of its logarithm by the coefficients."""
        basis = chebvander(self._argument(x), TERMS - 1)
        pressed = np.tanh(basis @ self.coefficients / _LOG_RANGE)
        return self.level * np.exp(_LOG_RANGE * pressed), (1 - pressed**2)[:, None] * basis

    def wavelength(self, x: Array) -> Array:
        """That of the last term."""
        return 2 * np.pi / TERMS * (x**2 + self.width**2) / self.width

    def _argument(self, x: Array) -> Array:
        return x / np.hypot(x, self.width)
