"""What a contract sees of a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from splitfem._core.arrays import Coordinates
from splitfem._core.errors import InputError
from splitfem._core.problem.dynamics import Dynamics, hints_of, spots_of


def _unmarked(value: Any) -> Any:
    return value


class Market:
    """Prices at one `time`, as NumPy arrays over the states of the model. The pricer makes these.

    `market["v"]` is the model's variable of that name, and `dynamics` is the model itself.
    """

    __slots__ = ("_mark", "_state", "dynamics", "time")

    def __init__(
        self,
        dynamics: Dynamics,
        time: Any = 0.0,
        state: Coordinates | Callable[[], Coordinates] | None = None,
        mark: Callable[[Any], Any] = _unmarked,
    ) -> None:
        self.dynamics, self.time, self._mark = dynamics, time, mark
        self._state: Any = list(dynamics.state.values()) if state is None else state

    def __repr__(self) -> str:
        return f"Market({', '.join(self.dynamics.state)} at the time {self.time})"

    def __getitem__(self, name: str) -> Any:
        dynamics = self.dynamics
        if name in dynamics.derived:
            return self._of(dynamics.derived[name])
        if name not in dynamics.state:
            known = ", ".join([*dynamics.state, *dynamics.derived])
            raise InputError(f"the model has no variable `{name}`; it has {known}")
        return self._of(list(dynamics.state).index(name))

    @property
    def spots(self) -> Sequence[Any]:
        """The price of each asset."""
        return [self._of(spot) for spot in spots_of(self.dynamics)]

    @property
    def spot(self) -> Any:
        """The price of the only asset."""
        spots = spots_of(self.dynamics)
        if len(spots) != 1:
            raise InputError(f"the contract needs one spot price, and the model has {len(spots)}")
        return self._of(spots[0])

    def bonds(self, maturities: ArrayLike, amounts: ArrayLike = 1.0) -> Any:
        """The value of receiving the amounts at the maturities, from the model's closed form."""
        dynamics, ends = self.dynamics, np.atleast_1d(np.asarray(maturities, dtype=float))
        if dynamics.bonds is not None:
            prices = dynamics.bonds(self.time, self._variables(), ends)
        elif (rates := hints_of(dynamics).rates) is not None:
            prices = np.exp(rates.log_discount(ends) - rates.log_discount(self.time)[..., None])
        else:
            raise InputError("the contract needs bond prices, and the model gives no closed form")
        return self._mark(prices @ np.multiply(amounts, np.ones(len(ends))))

    def _of(self, quantity: Any) -> Any:
        if isinstance(quantity, int):
            return self._mark(self._variables()[quantity])
        return quantity(self.time, [self._mark(x) for x in self._variables()])

    def _variables(self) -> Coordinates:
        """Many rules never ask, so the state is worked out only when one does."""
        if callable(self._state):
            self._state = self._state()
        return self._state


def state_of(market: Market) -> Coordinates:
    """All of the model's variables."""
    return market._variables()
