"""One contract, or one strip of European payoffs, solved on a given level."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from splitfem._arrays import Array
from splitfem._claims import Claim, Market, Position, Ramp
from splitfem._driver.solution import Statistics
from splitfem._equation.events import Piecewise
from splitfem._meshes.tensor import TensorMesh
from splitfem._models.model import Chart, Model
from splitfem._pricing.budget import Demand
from splitfem._pricing.greeks import Local, from_solution, quantities
from splitfem._pricing.levels import Level, free_boundary_ladder, smooth_ladder
from splitfem._pricing.solving import Meshes, Setting, mesh_of, value_claim, value_strip
from splitfem._pricing.valuation import Valuation
from splitfem._time.schemes import UNSPLIT

# Bumps as a share of a quantity's move. The mesh stays fixed, so they can be tiny, except where a
# free boundary moves from node to node; there they shrink with the cells.
_SMOOTH_BUMP, _FREE_BOUNDARY_BUMP = 0.02, 1.0


class Task:
    """A position with the quantities wanted of it. A strip has a family of payoffs."""

    def __init__(
        self, model: Model, position: Position, greeks: Sequence[str], *, strip: bool = False
    ) -> None:
        self.model, self.position, self.strip = model, position, strip
        self.quantities = quantities(model, greeks)
        self.today = np.array([[variable.today] for variable in model._variables()])
        self.claims = [claim for _, claim in position.claims if claim.maturity > 0]
        self.stepped = any(claim.stepped for claim in self.claims)
        self._charts: dict[int, Chart] = {}
        self._meshes: dict[Level, list[Meshes]] = {}

    @classmethod
    def of_strip(cls, model: Model, claims: Sequence[Claim], greeks: Sequence[str]) -> "Task":
        ramps = np.array([[r.strike, r.side, r.slope, r.level] for c in claims if (r := c.ramp)])

        def family(market: Market, _: Any) -> Piecewise:
            (spot,) = market.spots()
            # The payoffs get an axis of their own, in front of one per dimension.
            return Ramp(*ramps.T.reshape(4, -1, *[1] * task.dimension))(spot)

        claim = Claim(
            maturity=claims[0].maturity,
            payoff=family,
            strikes=np.unique(ramps[:, 0]).tolist(),
        )
        task = cls(model, Position([(1.0, claim)]), greeks, strip=True)
        return task

    @cached_property
    def dimension(self) -> int:
        return max((self.chart(claim).dimension for claim in self.claims), default=1)

    @cached_property
    def separable(self) -> bool:
        return all(self.chart(claim).separable for claim in self.claims)

    @cached_property
    def always_unsplit(self) -> bool:
        """Whether the task takes time steps of its own kind, whatever scheme is asked for."""
        return self.stepped or any(self.chart(c).generator.depends_on_time for c in self.claims)

    def chart(self, claim: Claim, model: Model | None = None) -> Chart:
        if model is not None and model is not self.model:
            return model._chart(claim, self.model)
        if (key := id(claim)) not in self._charts:
            self._charts[key] = self.model._chart(claim, self.model)
        return self._charts[key]

    def ladder(self, accuracy: float) -> Iterator[Level]:
        """Levels for an error of `accuracy` times the contract's size."""
        if self.stepped:
            return free_boundary_ladder(accuracy)
        timed = self.always_unsplit
        return smooth_ladder(
            accuracy, self.dimension, separable=self.separable, timed=timed, strip=self.strip
        )

    def second_level(self, accuracy: float) -> Level:
        """The first one that has an error estimate."""
        return next(islice(self.ladder(accuracy), 1, None))

    def demand(self, level: Level) -> Demand:
        largest = max((each.cells for each in self.meshes(level)), key=math.prod, default=[1])
        one_step = level.scheme == UNSPLIT and not self.always_unsplit
        return Demand(largest, level.degree, 1 if one_step else level.steps, self.separable)

    def meshes(self, level: Level) -> list[Meshes]:
        def mesh(claim: Claim) -> TensorMesh:
            return mesh_of(self.chart(claim), level)

        if level not in self._meshes:
            self._meshes[level] = [
                Meshes(mesh(c), mesh(c.becomes) if c.becomes else None) for c in self.claims
            ]
        return self._meshes[level]

    def solve(self, setting: Setting) -> "Solved":
        def valuations(model: Model) -> "Weighted":
            remaining, result = iter(self.meshes(setting.level)), []
            for weight, claim in self.position.claims:
                if claim.maturity == 0:
                    # Only the chart's market matters here, and any maturity gives that.
                    chart = model._chart(replace(claim, maturity=1.0), self.model)
                    valuation = Valuation(claim, chart, None)
                elif self.strip:
                    valuation = value_strip(
                        claim, self.chart(claim, model), next(remaining).own, setting
                    )
                else:
                    valuation = value_claim(
                        claim, lambda c: self.chart(c, model), next(remaining), setting
                    )
                result.append((weight, valuation))
            return result

        share = _FREE_BOUNDARY_BUMP / setting.level.fineness**0.5 if self.stepped else _SMOOTH_BUMP
        base, bumped = valuations(self.model), {}
        for row, quantity in enumerate(self.quantities):
            if quantity.bump is not None:
                step = share * quantity.move
                models = [quantity.bump.apply(change) for change in (-step, step)]
                bumped[row] = step, [(model, valuations(model)) for model in models]
        return Solved(self, base, bumped)


type Weighted = Sequence[tuple[float, Valuation]]


@dataclass(frozen=True)
class Solved:
    """A task on one level, with the bumped models that vega and rho need, by row."""

    task: Task
    base: Weighted
    bumped: dict[int, tuple[float, list[tuple[Model, Weighted]]]]

    @property
    def statistics(self) -> Statistics | None:
        return next((each.statistics for _, each in self.base if each.statistics), None)

    def doubt(self) -> Array | float:
        """How wrong the numbers may be at the edge of the exercise region.

        All levels that exercise give the same numbers, so their differences say nothing. The
        boundary may be off by half a cell, and what holding gains a cell away bounds the loss.
        """
        if len(self.base) != 1 or (probes := self.base[0][1].cell_away(self.task.today)) is None:
            return 0.0
        gains = self.measure(probes) - self.measure(probes, exercise=True)
        return np.abs(gains).max(axis=1, keepdims=True)

    def measure(self, states: Array, *, exercise: bool = False) -> Array:
        """The quantities, with shape (quantities, states or payoffs)."""
        quantities = self.task.quantities
        smooth = any(quantity.bump is None for quantity in quantities[1:])
        local = self._local(self.base, states, smooth, exercise)
        rows = []
        for row, quantity in enumerate(quantities):
            if quantity.bump is None:
                rows.append(from_solution(quantity, local, states))
                continue
            step, pair = self.bumped[row]
            below, above = (self._bumped_price(*each, states, exercise) for each in pair)
            rows.append((above - below) / (2 * step))
        return np.array(np.broadcast_arrays(*rows, states[0])[:-1])

    def _bumped_price(
        self, model: Model, valuations: Weighted, states: Array, exercise: bool
    ) -> Array:
        """A parameter may be today's value of a state variable, as Heston's v0 is."""
        states = states + ([[variable.today] for variable in model._variables()] - self.task.today)
        return self._local(valuations, states, False, exercise)(0.0, states)

    def _local(self, valuations: Weighted, states: Array, smooth: bool, exercise: bool) -> Local:
        parts: list[tuple[float, Callable[[float, Array], Array]]] = [
            (weight, valuation.near(states, smooth=smooth, exercise=exercise))
            for weight, valuation in valuations
        ]
        cash = np.array(self.task.position.cash)
        return lambda time, state: sum((weight * part(time, state) for weight, part in parts), cash)
