"""Planning: the coordinates and the mesh for any SDE and contract.

Nothing here knows a particular model. Each stage evaluates the model's and the contract's own
functions:

1. `survey.py` finds where each variable ends, and where the coefficients jump.
2. `barriers.py` restates the barriers in the model's variables.
3. `frame.py` chooses the coordinates, with `coordinates.py` and `gaussian.py` for the maps,
   `truncation.py` for how far each travels, `features.py` for the contract's kinks,
   `hitting.py` for strong drifts, and `aligned.py` for levels of several variables.
4. `mesher.py` turns all that into the cut-offs, the cell sizes and the degree of each axis.

The result stays fixed while parameters are bumped, so that prices depend on them smoothly.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.problem.dynamics import Dynamics, hints_of, spots_of
from splitfem._core.problem.market import Market
from splitfem._core.problem.schedule import Barrier, Ramp, Schedule
from splitfem._grid.planning.aligned import unexplained_shares, with_levels
from splitfem._grid.planning.axis import Axis
from splitfem._grid.planning.barriers import Wall, ends_the_contract, in_variables
from splitfem._grid.planning.bounds import NO_SHIFT
from splitfem._grid.planning.curvature import curvature_zones
from splitfem._grid.planning.features import meeting_point
from splitfem._grid.planning.frame import Frame, choose_frame, dividends_until
from splitfem._grid.planning.hitting import Window
from splitfem._grid.planning.mesher import AxisConstraints, make_axis
from splitfem._grid.planning.survey import survey
from splitfem._grid.planning.transform import Transform
from splitfem._grid.planning.truncation import Marginal


@dataclass(frozen=True)
class Layout:
    """
    Args:
        transform: From the model's variables to the coordinates of the axes.
        breakpoints: The times at which steps must stop, as a coefficient jumps or changes fast.
        timed: Whether a coefficient may change between those.
        breaks: For each axis, the edges at which a coefficient jumps.
        walls: For each barrier, its levels in the coordinates.
        deviations: The standard deviation of each coordinate.
        tail: The probability with which paths may reach a cut-off.
        closed: Where barriers end the whole contract, below and above on the first axis.
        barriers: The contract's, less the times and the levels at which no path gets to them.
        frozen_windows: When a frame that follows a strong drift stands still; see `hitting.py`.
        floating: The variables whose mesh ends on a bound that parameters may move, each with the
            side and the value of that bound.
        level_sets: The most level-set functions that a projection keeps at every node. Aligned
            ones take no room.
        singular: Whether the order is limited: by kinks of the payoff that may meet each other or a
            bound, by a diffusion that vanishes inside the mesh, or by a drift that repels. Aligned
            axes keep the order where kinks meet, but not where barriers do.
        aligned: Whether the kinks of the dates' rules lie across single axes; see `aligned.py`.
    """

    transform: Transform
    axes: Sequence[Axis]
    breakpoints: Sequence[float]
    timed: bool
    breaks: Sequence[Sequence[float]]
    walls: Sequence[Sequence[Wall]]
    deviations: Sequence[float]
    tail: float
    closed: Sequence[float | None]
    barriers: Sequence[Barrier]
    frozen_windows: Sequence[Window]
    floating: Mapping[int, tuple[int, float]]
    level_sets: int
    singular: bool
    aligned: bool


def lay_out(
    dynamics: Dynamics, schedule: Schedule, accuracy: float, tail: float, *, may_align: bool = False
) -> Layout:
    """
    Args:
        accuracy: The error wanted, relative to the contract's size.
        tail: The probability with which paths may reach a cut-off.
        may_align: Whether the axes may be aligned with the levels of the dates' rules.
    """
    fixed = _fixed_variables(dynamics, schedule)
    found = survey(dynamics, schedule.maturity, accuracy, fixed)
    if stops := _exercise_stops(dynamics, schedule, accuracy):
        found = found._replace(times=sorted({*found.times, *stops}))
    frame = choose_frame(dynamics, schedule, found, tail, may_align=may_align)
    walls = _walls(dynamics, frame)
    corner = _corner(dynamics, frame)
    needs = [_constraints(dynamics, frame, walls, corner, axis) for axis in range(frame.dimension)]
    axes = [_axis(dynamics, number, frame, own, accuracy, tail) for number, own in enumerate(needs)]
    kinks_meet = corner is not None or (
        frame.dimension > 1 and frame.features.payoff_level_sets > 1
    )
    # With two axes a further level costs so little that caution is kept.
    keeps_order = frame.levels is not None and not schedule.barriers and frame.dimension > 2
    # A frame that expands hides that drift, and leaves late dates little diffusion for their kinks.
    expands = any(each.expansion for each in frame.transform.maps)
    repelled = expands or any(marginal.repels for marginal in frame.marginals)
    return Layout(
        transform=frame.transform,
        axes=axes,
        breakpoints=frame.survey.times,
        timed=found.timed,
        breaks=[own.breaks for own in needs],
        walls=walls,
        deviations=[marginal.deviation for marginal in frame.marginals],
        tail=tail,
        closed=_closed_ends(frame.schedule, walls, axes[0]),
        barriers=frame.schedule.barriers,
        frozen_windows=frame.frozen_windows,
        floating=_floating_bounds(dynamics, frame, axes, fixed),
        level_sets=frame.features.most_level_sets
        if frame.levels is None
        else frame.features.payoff_level_sets,
        singular=found.degenerate or repelled or (kinks_meet and not keeps_order),
        aligned=frame.levels is not None,
    )


def _axis(
    dynamics: Dynamics,
    number: int,
    frame: Frame,
    needs: AxisConstraints,
    accuracy: float,
    tail: float,
) -> Axis:
    if frame.levels is None or not frame.levels[number]:
        return make_axis(number, frame, needs, accuracy=accuracy, tail=tail)
    # The mesher would allow for the dates' kinks anywhere, but here their places are known.
    undated = replace(frame, features=replace(frame.features, gap=None))
    axis = make_axis(number, undated, needs, accuracy=accuracy, tail=tail)
    shares = unexplained_shares(dynamics, frame.schedule, frame.survey.inside)
    unexplained = float(shares[frame.transform.order[number]])
    return with_levels(
        axis, frame.levels[number], frame.marginals[number], unexplained, accuracy, frame.dimension
    )


def following_bounds(layout: Layout, dynamics: Dynamics, maturity: float) -> Transform:
    """The coordinates for other parameters, shifted so that the mesh still ends on the bounds."""
    found, maps = survey(dynamics, maturity, 1.0), list(layout.transform.maps)
    for variable, (side, before) in layout.floating.items():
        if math.isfinite(offset := found.bounds[variable][side] - before):
            shift = (found.shifts[variable] or NO_SHIFT).plus(offset)
            maps[variable] = replace(maps[variable], shift=shift)
    return replace(layout.transform, maps=maps)


def _floating_bounds(
    dynamics: Dynamics, frame: Frame, axes: Sequence[Axis], fixed: Collection[int]
) -> dict[int, tuple[int, float]]:
    """A bound that is declared, or that stays at zero, is taken not to depend on parameters."""
    found, floating = frame.survey, {}
    for variable, name in enumerate(dynamics.state):
        held = variable in fixed or found.levels[variable] or name in dynamics.bounds
        if not (held or found.degenerate) and frame.transform.maps[variable].floor is None:
            reached = axes[frame.transform.order.index(variable)].bounded
            for side, bound in reversed(list(enumerate(found.bounds[variable]))):
                if reached[side] and (bound or found.shifts[variable]):
                    floating[variable] = side, bound
    return floating


def _exercise_stops(dynamics: Dynamics, schedule: Schedule, accuracy: float) -> list[float]:
    """The times at which a payoff of the user's, which may be exercised at any time, changes fast.

    It is surveyed as if it were the discount rate of a process that stands still.
    """
    if isinstance(schedule.payoff, Ramp) or all(
        right.gain is not schedule.payoff for right in schedule.exercise
    ):
        return []
    unit, still = schedule.size * schedule.maturity, [0.0] * len(dynamics.state)

    def paid(t: Any, x: Any) -> Any:
        values = schedule.payoff(Market(dynamics, t, x))
        return np.nan_to_num(sum(values) if isinstance(values, list) else values, neginf=0.0) / unit

    probed = Dynamics(
        state=dynamics.state,
        drift=lambda t, x: still,
        diffusion=lambda t, x: still,
        discount=paid,
        bounds=dict.fromkeys(dynamics.state, (-math.inf, math.inf)),
        breakpoints=dynamics.breakpoints,
    )
    return survey(probed, schedule.maturity, accuracy).times


def _fixed_variables(dynamics: Dynamics, schedule: Schedule) -> Collection[int]:
    """Barriers and jumps are fixed in the spots, so a mesh that moved would carry them along."""
    if not schedule.barriers and dynamics.jumps is None:
        return ()
    spots = [spot for spot in spots_of(dynamics) if isinstance(spot, int)]
    return spots if len(spots) == len(spots_of(dynamics)) else range(len(dynamics.state))


def _walls(dynamics: Dynamics, frame: Frame) -> list[list[Wall]]:
    """The barriers in the frame's coordinates, in which they stand still while they apply."""
    order, maturity = frame.transform.order, frame.schedule.maturity
    return [
        [
            Wall(order.index(axis), frame.position(axis, level, min(barrier.start, maturity)), side)
            for axis, level, side in in_variables(dynamics, barrier, frame.survey)
        ]
        for barrier in frame.schedule.barriers
    ]


def _corner(dynamics: Dynamics, frame: Frame) -> Array | None:
    """Where the payoff's kinks meet each other, or a bound that the first axis gets close to."""
    if frame.dimension == 1 or not frame.features.payoff_level_sets or frame.levels is not None:
        return None
    bound = frame.natural_ends(0)[0] if frame.marginals[0].touches[0] else None
    return meeting_point(
        frame.transform,
        dynamics,
        frame.schedule,
        frame.marginals,
        frame.features.payoff_level_sets,
        bound,
    )


def _constraints(
    dynamics: Dynamics,
    frame: Frame,
    walls: Sequence[Sequence[Wall]],
    corner: Array | None,
    axis: int,
) -> AxisConstraints:
    transform, schedule, variable = frame.transform, frame.schedule, frame.transform.order[axis]
    ends, breaks = frame.natural_ends(axis), frame.survey.levels[variable]
    # A holder may exercise on a barrier but not past it, so jumps need nodes out there.
    may_end = not (dynamics.jumps and schedule.exercise)
    dividends = dividends_until(dynamics, schedule.maturity) if axis == 0 else ()
    # Breaks and bounds get cells of their own, and would pass for bumps.
    smooth = not breaks and transform.basis is None and not np.isfinite(ends).any()
    return AxisConstraints(
        logarithmic=transform.logarithmic[axis],
        ends=ends,
        barriers=[
            (wall, may_end and ends_the_contract(barrier, schedule))
            for barrier, own in zip(schedule.barriers, walls, strict=True)
            for wall in own
            if wall.axis == axis
        ],
        breaks=[frame.position(variable, x) for x in breaks],
        discontinuities=[frame.position(variable, x) for x in frame.features.discontinuities[axis]]
        if transform.maps[variable].stands_still
        else (),
        corner=None if corner is None else float(corner[axis]),
        dividends=_after_dividends(transform, dividends, frame.marginals[0]) if dividends else None,
        curvature=curvature_zones(transform, dynamics, frame.marginals, axis, frame.survey.times)
        if smooth and variable in hints_of(dynamics).free_form
        else (),
    )


def _after_dividends(
    transform: Transform,
    dividends: Sequence[tuple[float, Callable[..., float]]],
    marginal: Marginal,
) -> tuple[float, float]:
    """Where all dividends together carry the lower cut-off, and the end of the central path."""
    spot, y = transform.maps[transform.order[0]], np.array([marginal.lower, marginal.end])
    for time, drop in dividends:
        y = spot.coordinate(time, drop(spot.variable(time, y)))
    return float(y[0]), float(y[1])


def _closed_ends(
    schedule: Schedule, walls: Sequence[Sequence[Wall]], first: Axis
) -> list[float | None]:
    closed: list[float | None] = [None, None]
    for barrier, own in zip(schedule.barriers, walls, strict=True):
        for axis, x, side in own:
            if (
                axis == 0
                and ends_the_contract(barrier, schedule)
                and first.lower <= x <= first.upper
            ):
                closed[side > 0] = x
    return closed
