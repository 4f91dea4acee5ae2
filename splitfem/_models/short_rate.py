"""What the affine short-rate models share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, Field

from splitfem._arrays import Array, Coordinates
from splitfem._claims import RATES
from splitfem._models.model import Bump, Model
from splitfem._spec import Rate, Time

RATE_MOVE = 0.001


def _increasing(curve: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    for (earlier, _), (later, _) in pairwise(curve):
        if later <= earlier:
            raise ValueError(f"times must increase, but {later:g} follows {earlier:g}")
    if curve[-1][0] == 0:
        raise ValueError("needs a point after the time 0")
    return curve


Curve = Annotated[tuple[tuple[Time, Rate], ...], Field(min_length=1), AfterValidator(_increasing)]


def log_discount(curve: Sequence[tuple[float, float]], time: Any) -> Any:
    """Log-linear in discount factors, with the last forward rate continued."""
    times, rates = np.array([(0.0, 0.0), *(point for point in curve if point[0] > 0)]).T
    logs = -times * rates
    first, last = (np.diff(logs) / np.diff(times))[[0, -1]]
    beyond = first * np.minimum(time, 0) + last * np.maximum(time - times[-1], 0)
    return np.interp(time, times, logs) + beyond


class ShortRateModel(Model):
    """r = φ(t) + the sum of the factors. The solver discounts by the factors, and the
    deterministic φ, which fits a curve exactly, scales each cash flow."""

    _family: ClassVar[str] = RATES

    # Rho's parallel shift of all rates.
    _shift: float = 0.0

    @abstractmethod
    def _bond_terms(self, length: Any) -> tuple[Any, Array]:
        """(a, b) with E[exp(−∫ Σ factors)] = exp(a − b · factors), along b's last axis."""

    @abstractmethod
    def _shift_integral(self, time: Any) -> Any:
        """∫₀ᵗ φ."""

    def _rho_bump(self) -> Bump:
        def shifted(change: float) -> Model:
            model = self.model_copy()
            model._shift = change
            return model

        return Bump(shifted, RATE_MOVE)

    def _accrued(self, time: Any) -> Any:
        return self._shift_integral(time) + self._shift * time

    def _market_and_scale(self, factors: Callable[[Coordinates], Coordinates]) -> dict[str, Any]:
        """The parts of a chart whose coordinates give the factors so."""
        # A payoff is evaluated many times, and on every mesh.
        terms: dict[tuple[float, bytes], tuple[Array, Array]] = {}
        scales: dict[float, float] = {}

        def bond_terms(time: float, maturities: Array) -> tuple[Array, Array]:
            if (key := (time, maturities.tobytes())) not in terms:
                a, b = self._bond_terms(maturities - time)
                terms[key] = a - self._accrued(maturities) + self._accrued(time), b
            return terms[key]

        def scale(time: float, _: Coordinates) -> float:
            if time not in scales:
                scales[time] = float(np.exp(self._accrued(time)))
            return scales[time]

        return {"market": lambda time, x: _Bonds(time, factors(x), bond_terms), "scale": scale}


@dataclass(frozen=True)
class _Bonds:
    """The closed-form bonds that contracts have as their underlying."""

    time: float
    factors: Coordinates
    terms: Callable[[float, Array], tuple[Array, Array]]

    def bonds(self, maturities: Array, amounts: Array) -> Array:
        a, b = self.terms(self.time, maturities)
        factors = np.stack(np.broadcast_arrays(*self.factors), axis=-1)
        return np.exp(a - factors @ b.T) @ amounts
