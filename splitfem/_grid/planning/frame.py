"""The frame: coordinates, with the law of the process and the contract's kinks as seen in them.

The three are found together, since each needs the one before. A frame that follows the drift
removes the advection, and so needs far fewer cells. But barriers, jumps of a coefficient and
exercise boundaries are fixed in the model's variables, and would pass through a moving mesh. So
they *pin* their variable. So does a barrier that is watched on dates, unless the drift is strong.
Levels of several variables, as in a note on the worst of them, also rule out a rotation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from splitfem._core.errors import InputError
from splitfem._core.problem.dynamics import Dynamics, spots_of
from splitfem._core.problem.schedule import Schedule
from splitfem._grid.planning.aligned import DatedLevels, dated_levels, has_aligned_rules, is_tame
from splitfem._grid.planning.barriers import in_variables
from splitfem._grid.planning.coordinates import choose_transform
from splitfem._grid.planning.features import Features, features, normals
from splitfem._grid.planning.gaussian import Gaussian
from splitfem._grid.planning.hitting import (
    LONG_PATH,
    Window,
    around_exercise,
    barrier_in_windows,
    frozen_during,
    hitting_window,
)
from splitfem._grid.planning.survey import Survey
from splitfem._grid.planning.transform import Transform
from splitfem._grid.planning.truncation import Marginal, marginals, widen_by_jumps


@dataclass(frozen=True)
class Frame:
    """`marginals` and the lists in `features` follow the order of the transform's axes.

    Args:
        survey, schedule: The model's and the contract's, with any hitting windows added.
        is_gaussian: Whether the axes are rotated to make Gaussian factors independent.
        first: The variable that must be the first axis, if any must.
        levels: Those of the dates' rules, if the axes are aligned with them.
    """

    transform: Transform
    marginals: Sequence[Marginal]
    features: Features
    survey: Survey
    schedule: Schedule
    is_gaussian: bool
    first: int | None
    frozen_windows: Sequence[Window] = ()
    levels: DatedLevels | None = None

    @property
    def dimension(self) -> int:
        return len(self.marginals)

    def position(self, variable: int, level: float, time: float = 0.0) -> float:
        """The coordinate of a variable's level."""
        return float(self.transform.maps[variable].coordinate(time, level))

    def natural_ends(self, axis: int) -> tuple[float, float]:
        return self.transform.range_of(axis, self.survey.bounds[self.transform.order[axis]])


class _Restrictions(NamedTuple):
    """
    Args:
        first: The variable that must be the first axis. Only along that one can the spot jump.
        pinned: The variables whose frame must stand still.
        may_rotate: Whether nothing needs an axis of a single variable.
        discontinuous: Whether the spot has dividends or jumps.
    """

    first: int | None
    pinned: set[int]
    may_rotate: bool
    discontinuous: bool


def choose_frame(
    dynamics: Dynamics, schedule: Schedule, survey: Survey, tail: float, *, may_align: bool
) -> Frame:
    restrictions = _restrictions(dynamics, schedule, survey)
    if may_align and (aligned := _aligned_frame(dynamics, schedule, survey, restrictions, tail)):
        return aligned
    frame = _first_frame(dynamics, schedule, survey, restrictions, tail)
    if watched := _moving_past_discontinuities(frame):
        pinning = restrictions._replace(pinned=restrictions.pinned | watched)
        frame = _first_frame(dynamics, schedule, survey, pinning, tail)
    if (spot := _dominated_by_drift(dynamics, frame, restrictions)) is not None:
        frame = _with_hitting_windows(dynamics, frame, restrictions.pinned, spot, tail)
    return _ordered(frame)


def dividends_until(
    dynamics: Dynamics, maturity: float
) -> list[tuple[float, Callable[[Any], Any]]]:
    return [each for each in dynamics.dividends if 0 < each[0] <= maturity]


def _restrictions(dynamics: Dynamics, schedule: Schedule, survey: Survey) -> _Restrictions:
    variables = range(len(dynamics.state))
    walled = {
        wall.axis for each in schedule.barriers for wall in in_variables(dynamics, each, survey)
    }
    discontinuous = bool(dividends_until(dynamics, schedule.maturity)) or dynamics.jumps is not None
    first = spots_of(dynamics)[0] if discontinuous else min(walled, default=None)
    if first is not None and not isinstance(first, int):
        raise InputError("dividends and jumps need a spot that is one of the model's variables")
    fixed = walled | {variable for variable in variables if survey.levels[variable]}
    pinned = set(variables) if schedule.exercise else fixed
    if dynamics.jumps is not None and first is not None and survey.bounds[first][0] != 0:
        pinned = pinned | {first}  # Only in log(S) is a jump the same in every moving frame.
    return _Restrictions(first, pinned, not (fixed or discontinuous), discontinuous)


def _first_frame(
    dynamics: Dynamics, schedule: Schedule, survey: Survey, restrictions: _Restrictions, tail: float
) -> Frame:
    maturity, first = schedule.maturity, restrictions.first
    transform, linear = choose_transform(
        dynamics, survey, maturity, restrictions.pinned, restrictions.may_rotate
    )
    if linear is None:
        laws = marginals(transform, dynamics, survey, maturity, tail)
    else:
        moments = Gaussian(linear, maturity)
        across = normals(
            transform, dynamics, schedule, moments.means[-1], moments.deviations, moments.tilts
        )
        transform = moments.rotated(transform, across)
        laws = moments.marginals(transform, tail)
    if dynamics.jumps is not None and first is not None:
        widen_by_jumps(laws[first], dynamics.jumps, transform.maps[first], maturity, tail)
    seen = features(transform, dynamics, schedule, laws)
    return Frame(transform, laws, seen, survey, schedule, linear is not None, first)


def _aligned_frame(
    dynamics: Dynamics, schedule: Schedule, survey: Survey, restrictions: _Restrictions, tail: float
) -> Frame | None:
    """A frame at rest in the model's own variables, if the dates' rules have levels in several.

    Rotated axes would cross those obliquely, and cutting the cells on every date costs far more
    than the mixed derivatives that the rotation removes.
    """
    if not has_aligned_rules(dynamics, schedule, survey.inside):
        return None
    at_rest = restrictions._replace(pinned=set(range(len(dynamics.state))), may_rotate=False)
    frame = _ordered(_first_frame(dynamics, schedule, survey, at_rest, tail))
    if any(law.path_length > LONG_PATH * law.deviation for law in frame.marginals):
        return None
    seen = dynamics, schedule, frame.transform, frame.marginals
    return replace(frame, levels=dated_levels(*seen)) if is_tame(*seen) else None


def _moving_past_discontinuities(frame: Frame) -> set[int]:
    """The variables whose frame gains less by moving than by keeping those on its edges."""
    maturity, maps = frame.schedule.maturity, frame.transform.maps
    return {
        variable
        for variable, (own, law) in enumerate(zip(maps, frame.marginals, strict=True))
        if frame.features.discontinuities[variable]
        and own.velocity is not None
        and abs(own.velocity.log_discount(maturity)) < LONG_PATH * law.deviation
    }


def _dominated_by_drift(
    dynamics: Dynamics, frame: Frame, restrictions: _Restrictions
) -> int | None:
    """The variable of the only spot, if it is pinned although its drift dwarfs its diffusion."""
    if frame.is_gaussian or not restrictions.pinned or restrictions.discontinuous:
        return None
    if len(spots := spots_of(dynamics)) != 1 or not isinstance(spot := spots[0], int):
        return None
    if frame.survey.levels[spot] or any(barrier.start > 0 for barrier in frame.schedule.barriers):
        return None
    marginal = frame.marginals[spot]
    return spot if marginal.path_length > LONG_PATH * marginal.deviation else None


def _with_hitting_windows(
    dynamics: Dynamics, frame: Frame, pinned: set[int], spot: int, tail: float
) -> Frame:
    """The frame that follows the spot's drift, except while paths pass a barrier or a strike."""
    schedule, maturity = frame.schedule, frame.schedule.maturity
    moving, _ = choose_transform(dynamics, frame.survey, maturity, pinned - {spot}, False)
    if (own := moving.maps[spot]).velocity is None:
        return frame
    carried = marginals(moving, dynamics, frame.survey, maturity, tail)
    barriers = [
        part for each in schedule.barriers for part in barrier_in_windows(each, own, carried[spot])
    ]
    schedule = replace(schedule, barriers=barriers)
    # Waiting at the strike is worth something only at the start, before the drift prevails.
    kinks = frame.features.kinks[spot] if schedule.exercise else ()
    strikes = [frame.transform.maps[spot].variable(0.0, y) for y in kinks]
    at_strikes = {
        x: window
        for x in strikes
        if (window := hitting_window(own, carried[spot], x, None)) and window[0] == 0
    }
    windows = [*((each.start, each.end) for each in barriers), *at_strikes.values()]
    stops = around_exercise(moving, dynamics, schedule, carried, spot)
    stops += [time for window in windows for time in window]
    times = {*frame.survey.times, *(time for time in stops if 0 < time < maturity)}
    survey, maps = frame.survey._replace(times=sorted(times)), list(frame.transform.maps)
    maps[spot] = frozen_during(own, windows, maturity)
    transform = replace(frame.transform, maps=maps)
    laws = marginals(transform, dynamics, survey, maturity, tail)
    seen = features(transform, dynamics, schedule, laws)
    seen.kinks[spot] += [float(own.coordinate(0.0, x)) for x in at_strikes]
    # A boundary layer's width depends on the whole drift, which the moving frame hides.
    laws[spot].path_length = frame.marginals[spot].path_length
    return Frame(transform, laws, seen, survey, schedule, False, spot, windows)


def _ordered(frame: Frame) -> Frame:
    """Kinks are integrated along the first axis, so that is the one that crosses them best."""
    seen, first = frame.features, frame.first
    if first is None and not frame.is_gaussian and len(seen.alignments):
        first = int(seen.alignments.min(axis=0).argmax())
    if not first:
        return frame
    order = [first, *(axis for axis in range(frame.dimension) if axis != first)]
    return replace(
        frame,
        transform=replace(frame.transform, order=order),
        marginals=[frame.marginals[i] for i in order],
        features=replace(
            seen,
            kinks=[seen.kinks[i] for i in order],
            growth=[seen.growth[i] for i in order],
            discontinuities=[seen.discontinuities[i] for i in order],
            alignments=seen.alignments[:, order],
        ),
    )
