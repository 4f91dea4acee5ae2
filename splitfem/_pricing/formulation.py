"""A claim in a model's chart, as a problem for the general solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from splitfem._arrays import Array, Coordinates
from splitfem._claims import Claim, Rule
from splitfem._driver.problem import Problem
from splitfem._equation.boundaries import Boundary, Dirichlet, Stopped, Tabulated, face
from splitfem._equation.events import Piecewise, Update
from splitfem._meshes.tensor import TensorMesh
from splitfem._models.model import Chart

# The solver's unknown for the claim that a barrier brings to life, at a time and at points.
type History = Callable[[float, Coordinates], Array]


def formulate(claim: Claim, chart: Chart, mesh: TensorMesh, knocked_in: History | None) -> Problem:
    """Rules dated today are left out: they apply to the point value, where no kink can hurt."""
    barriers = _barrier_positions(claim, chart)
    updates = [(time, _update(rule, chart, time)) for time, rule in claim.events if time > 0]
    for time, jump in chart.jumps:
        if claim.before_jumps is not None:
            updates.append((time, _update(claim.before_jumps, chart, time)))
        # Boundary values that follow another claim take its own jump in the instant before this.
        moment = time if knocked_in is None else just_after(time, claim)
        updates.append((moment, _dividend(claim, chart, time, jump, barriers, knocked_in)))
    updates.append((claim.maturity, _update(claim.payoff, chart, claim.maturity)))
    updates.sort(key=lambda dated: dated[0])
    *events, (_, payoff) = (
        (time, _composed([update for _, update in dated]))
        for time, dated in groupby(updates, key=lambda dated: dated[0])
    )
    return Problem(
        sde=chart.sde,
        payoff=payoff,
        maturity=claim.maturity,
        boundaries=_boundaries(claim, chart, mesh, barriers, knocked_in),
        events=events,
        obstacle=obstacle(claim, chart),
    )


def obstacle(claim: Claim, chart: Chart) -> Update | None:
    gain = claim.exercise
    return None if gain is None else _update(lambda market, _: (gain(market), []), chart, 0.0)


def _barrier_positions(claim: Claim, chart: Chart) -> list[float | None]:
    return [
        None if spot is None else float(chart.coordinates(0.0, [np.array(spot)])[0])
        for spot in claim.barriers
    ]


def _update(rule: Rule, chart: Chart, time: float) -> Update:
    def value(x: Coordinates, later: Any) -> Piecewise:
        scale = chart.scale(time, x)
        values, kinks = rule(chart.market(time, x), None if later is None else later * scale)
        return values / scale, kinks

    return Update(value, axis=chart.crossing, sticky=chart.sticky)


def _dividend(
    claim: Claim,
    chart: Chart,
    time: float,
    jump: Callable[[Coordinates], Coordinates],
    barriers: Sequence[float | None],
    knocked_in: History | None,
) -> Update:
    """The value is continuous along the drop, which may cross the lower barrier."""

    def value(x: Coordinates, later: Any) -> Piecewise:
        to = jump(x)
        values = later * chart.scale(time, to)
        if barriers[0] is not None:
            beyond = claim.rebates[0]
            if claim.becomes is not None and time == claim.maturity:
                beyond = claim.becomes.payoff(chart.market(time, to), None)[0]
            elif knocked_in is not None:
                beyond = knocked_in(just_after(time, claim), to) * chart.scale(time, to)
            values = np.where(to[0] <= barriers[0], beyond, values)
        kinks = [] if barriers[0] is None else [to[0] - barriers[0]]
        return values / chart.scale(time, x), kinks

    return Update(value, jump, chart.crossing)


def just_after(time: float, claim: Claim) -> float:
    return min(time + 1e-9 * claim.maturity, claim.maturity)


def _composed(updates: Sequence[Update]) -> Update:
    """Updates of one time as one, so that a kink made by one is not smeared before the next."""
    first, *others = updates
    if not others:
        return first
    rest = _composed(others)
    first_jump, rest_jump = (update.jump or (lambda x: x) for update in (first, rest))

    def value(x: Coordinates, later: Any) -> Piecewise:
        inner, inner_kinks = rest.value(first_jump(x), later)
        values, kinks = first.value(x, inner)
        return values, [*inner_kinks, *kinks]

    jumps = first.jump is not None or rest.jump is not None
    return replace(first, value=value, jump=(lambda x: rest_jump(first_jump(x))) if jumps else None)


def _boundaries(
    claim: Claim,
    chart: Chart,
    mesh: TensorMesh,
    barriers: Sequence[float | None],
    knocked_in: History | None,
) -> list[Boundary]:
    boundaries: list[Boundary] = []
    ends = zip(
        mesh.axes[0][[0, -1]], chart.outline[0].stopped, barriers, claim.rebates, strict=True
    )
    for end, stopped, barrier, rebate in ends:
        where, x = face(0, end), [np.array(end)]
        if end != barrier:
            boundaries += [Stopped(where)] if stopped else []
        elif knocked_in is not None:
            boundaries.append(Tabulated(knocked_in, where))
        else:
            # An American holder exercises an instant before the hit if that pays more.
            if claim.exercise is not None:
                rebate = max(rebate, float(claim.exercise(chart.market(0.0, x))))
            boundaries.append(Dirichlet(rebate / float(chart.scale(0.0, x)), where))
    return boundaries
