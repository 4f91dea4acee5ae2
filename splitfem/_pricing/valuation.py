"""Read values and derivatives off a solved claim."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from splitfem._arrays import Array
from splitfem._claims import Claim
from splitfem._driver.solution import Statistics
from splitfem._equation.expressions import tabulate
from splitfem._models.model import Chart
from splitfem._pricing.exercise import ExerciseRegion


class Valuation:
    """A solved claim. `derivatives(x, orders)` has shape (orders, points or payoffs)."""

    def __init__(
        self,
        claim: Claim,
        chart: Chart,
        derivatives: Callable[[Array, Sequence[Array]], Array] | None,
        statistics: Statistics | None = None,
        region: ExerciseRegion | None = None,
    ) -> None:
        self._claim, self._chart = claim, chart
        self._derivatives, self._region = derivatives, region
        self.statistics = statistics

    def cell_away(self, today: Array) -> Array | None:
        """States whose spots lie a cell from today's, if the holder exercises within that."""
        if self._region is None:
            return None
        centre = self._centre(today)
        spots = len(self._chart.market(0.0, list(centre)).spots())
        shifts = today * np.eye(len(today), spots)
        shifts = np.hstack([shifts, -shifts])
        rates = (self._centre(today + 1e-6 * shifts) - centre) / 1e-6
        shifts = shifts * np.minimum(self._region.steps(centre, rates), 0.5)
        close = self._centre(np.hstack([today, today + shifts / 2, today + shifts]))
        return today + shifts if self._region(close).any() else None

    def near(
        self, states: Array, *, smooth: bool, exercise: bool = False
    ) -> Callable[[float, Array], Array]:
        """The value as a function of the time and the state, close to today and to `states`.

        It is the solution's Taylor polynomial, of degree two if `smooth`, seen through the chart.
        Differences of it are therefore exact Greeks of the solution, free of the mesh. With
        `exercise`, an American holder exercises whether or not that pays.
        """
        claim, chart, centre = self._claim, self._chart, self._centre(states)
        taylor = self._taylor(centre, smooth)
        exercised = None if self._region is None else self._region(centre) | exercise

        def value(time: float, state: Array) -> Array:
            x = chart.coordinates(time, state)
            market = chart.market(time, x)
            values = taylor(time, np.array(x[: len(centre)]) - centre) * chart.scale(time, x)
            if claim.maturity == 0:
                values = claim.payoff(market, None)[0]
            if claim.exercise is not None and exercised is not None:
                values = np.where(exercised, claim.exercise(market), values)
            for _, rule in reversed([event for event in claim.events if event[0] == 0]):
                values = rule(market, values)[0]
            return values

        return value

    def _centre(self, states: Array) -> Array:
        x = np.broadcast_arrays(*self._chart.coordinates(0.0, states))
        return np.array(x[: self._chart.dimension])

    def _taylor(self, centre: Array, smooth: bool) -> Callable[[float, Array], Any]:
        if self._derivatives is None:
            return lambda *_: 0.0
        dimension = len(centre)
        units = np.eye(dimension, dtype=int)
        if not smooth:
            (value,) = self._derivatives(centre, [0 * units[0]])
            return lambda *_: value
        pairs = list(combinations_with_replacement(range(dimension), 2))
        orders = [0 * units[0], *units, *(units[i] + units[j] for i, j in pairs)]
        jet = self._derivatives(centre, orders)
        value, gradient = jet[0], jet[1 : dimension + 1]
        hessian = np.empty((dimension, *gradient.shape))
        for (i, j), second in zip(pairs, jet[dimension + 1 :], strict=True):
            hessian[i, j] = hessian[j, i] = second
        generator = self._chart.generator.at(0.0)
        rate = (
            tabulate(generator.discount, centre) * value
            - (tabulate(generator.drift, centre) * gradient).sum(axis=0)
            - (tabulate(generator.covariance, centre) * hessian).sum(axis=(0, 1)) / 2
        )
        return lambda time, offset: (
            value
            + rate * time
            + ((gradient + (hessian * offset).sum(axis=1) / 2) * offset).sum(axis=0)
        )
