"""The cut-offs, the cell sizes and the degree of one axis, at its coarsest level.

After a time T, a kink has diffused to a shape like the normal distribution function, as wide as the
standard deviation of the coordinate. A polynomial of high degree resolves that on cells of about
that width. So lengths here are multiples of the standard deviation, or *deviation*. Each feature of
the problem asks for a `Zone` of cells of some size, and the smallest request wins.

These sizes only set where refinement starts. A poor one costs further levels, and the error
estimate then asks for them. So constants without a derivation below are empirical: they affect the
speed, and not what a price converges to.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from splitfem._grid.planning.axis import Axis, Zone
from splitfem._grid.planning.barriers import Wall
from splitfem._grid.planning.features import Features
from splitfem._grid.planning.frame import Frame
from splitfem._grid.planning.truncation import Marginal

# In deviations: the cell across a kink.
_CELL = 1.5
# Cells may be this many times as wide along an axis that no kink crosses, and this many along one
# that drives another's volatility.
_MOST_COARSENING, _DRIVER_COARSENING = 2.5, 1.5
# A cell at a kink that the central path misses grows by this share of the distance, since paths
# that get there have diffused more.
_REMOTE_KINK_GROWTH = 0.2
# About five kinks get zones. Up to three become required edges on P1 axes or where a coefficient
# jumps. Up to two become preferred edges.
_ZONED_KINKS, _WALLED_KINKS, _FACED_KINKS = 5, 3, 2
# Up to this many levels at which the values jump on dates become edges.
_MOST_JUMPS = 8
# In deviations: how far from the central path the kinks of intermediate dates are resolved.
_AROUND_DATES = 1.5
# Cells at today's state resolve the first date's kink, down to this share of the usual size.
_LEAST_CELL_TODAY = 1e-3
# In deviations. A boundary layer thinner than this holds too few paths to need cells of its own.
_THINNEST_LAYER = 1e-3
# Nodes crowd toward a cell's edges, so it resolves a layer there that is this many times thinner.
_LAYERS_IN_A_CELL = 3.0
# A barrier beyond a cut-off replaces it if that lengthens the margin by at most this share.
_BARRIER_BEYOND = 0.5
# An axis goes on to a natural bound if less than this share of the way from the path is missing.
_NEAR_A_BOUND = 0.4
# The cell at a natural bound, as a share of the path's usual distance from it: if paths rarely get
# close, and if they often do. That distance counts as at least this many deviations.
_CELL_AT_A_BOUND, _LEAST_DISTANCE = (0.45, 0.3), 0.03
# Dividends may carry the finely meshed range down by this much, a factor of 20 in a logarithm.
_MOST_DROP = 3.0
# The largest exponent by which values may grow across a cell.
_GROWTH_PER_CELL = 3.5
# Along a logarithm values are taken to grow at this rate at least, as the spot itself does.
_LEAST_GROWTH = 0.8
# An axis grows by up to this many times its length to end where the drift leads back inside, and
# then by this share more.
_MOST_WIDENING, _PAST_THE_TURN = 3.0, 0.05
# Beyond these many cells, by the number of axes, a problem is left to refinement or to its limits.
_MOST_CELLS = {1: 600, 2: 120, 3: 60, 4: 30}
# The range of the first degree: where a level is cheap, and with three axes or a free boundary.
_FIRST_DEGREES, _LOW_FIRST_DEGREES = (3, 6), (2, 4)
# By the number of axes, the degree from which cells are added instead. Work per unknown grows with
# the degree, most of all in the factorisations of two axes and the many nodes of a cell with four.
_HIGHEST_DEGREE = {1: 11, 2: 9, 3: 11, 4: 9}
# A free boundary leaves the values with two derivatives only, which higher degrees cannot use.
_HIGHEST_AT_A_FREE_BOUNDARY = 6
# Further graded cells at a singular end would only amplify rounding. At a free boundary that begins
# sooner: ADI sees the obstacle a step late, so in tiny cells nodes enter and leave it erratically.
_MOST_LAYERS, _MOST_LAYERS_AT_A_FREE_BOUNDARY = 15, 5
# P1 cells per cell of high degree: 22 for an accuracy of 1e-6, and never fewer than 2. Their
# extrapolated error has about order 3, so the count follows the accuracy by the cube root.
_P1_FINENESS, _P1_ACCURACY, _LEAST_P1_FINENESS = 22, 1e-6, 2.0
# The most of those, by the number of axes. However tight the tolerance, a first estimate must come
# soon.
_FINEST_START = {1: 50.0, 2: 8.0, 3: 3.0, 4: 2.0}
# P1 cells are a fraction of the sizes of the zones, so those may grow much faster.
_P1_GROWTH = 4.0
# Cells at today's state beside an exercise boundary, and their growth: on the P1 axis as a share of
# its usual ones, which gains as much as two halvings, and on the other axis in deviations.
_P1_FOCUS, _FOCUS = (0.25, 3.0), (0.15, 1.0)


class AxisConstraints(NamedTuple):
    """What the mesh of one axis must respect.

    Args:
        ends: Its natural bounds.
        barriers: Each with whether the axis may end there.
        breaks: Where a coefficient jumps.
        discontinuities: Where the values jump on dates.
        corner: Where the payoff's kinks meet.
        dividends: Where they carry the lower cut-off, and the end of the central path.
        curvature: Zones for the bumps of its own diffusion.
    """

    logarithmic: bool
    ends: tuple[float, float]
    barriers: Sequence[tuple[Wall, bool]]
    breaks: Sequence[float]
    discontinuities: Sequence[float]
    corner: float | None
    dividends: tuple[float, float] | None
    curvature: Sequence[Zone] = ()


class _Resolution(NamedTuple):
    """
    Args:
        rough: Whether the values have any kink or layer.
        coarsening: How much wider the cells may be than across a kink.
        cell: The size of the cells along the central path.
        span: The range of that path, with the dividends.
    """

    rough: bool
    coarsening: float
    cell: float
    span: tuple[float, float]


@dataclass
class _Draft:
    """An axis in the making. Lists of two are for the lower and the upper end; see `Axis`."""

    ends: list[float]
    largest: float
    stretch_from: list[float | None]
    singular: list[bool] = field(default_factory=lambda: [False, False])
    zones: list[Zone] = field(default_factory=list)
    required_edges: list[float] = field(default_factory=list)

    def inside(self, points: Iterable[float]) -> list[float]:
        return [x for x in points if self.ends[0] < x < self.ends[1]]


def make_axis(
    number: int, frame: Frame, constraints: AxisConstraints, *, accuracy: float, tail: float
) -> Axis:
    """`accuracy` is the error wanted, relative to the contract's size."""
    marginal, d, free_boundary = (
        frame.marginals[number],
        frame.dimension,
        bool(frame.schedule.exercise),
    )
    draft = _truncated(marginal, frame.features.growth[number], constraints, tail)
    resolution = _resolution(number, frame, constraints)
    kinks = draft.inside(frame.features.kinks[number]) if resolution.coarsening == 1 else []
    draft.zones += [*_path_zones(marginal, resolution, kinks), *constraints.curvature]
    draft.zones += _date_zones(marginal, resolution, frame.features)
    draft.required_edges += draft.inside(constraints.breaks)
    if constraints.breaks and len(kinks) <= _WALLED_KINKS:
        # Where the diffusion jumps, a kink beside the jump stays sharp.
        draft.required_edges += kinks
    if constraints.corner is not None and number:
        # Integrals along the first axis have a kink there.
        draft.required_edges.append(constraints.corner)
    _add_barriers(draft, marginal, resolution, constraints)
    _add_discontinuities(draft, marginal, resolution, constraints, frame.features)
    if resolution.rough or marginal.drives:
        _grade_toward_bounds(draft, marginal, constraints)
    is_smooth = bool(number and (marginal.drives or resolution.coarsening == _MOST_COARSENING))
    degree, fineness = _first_degree(accuracy, d, free_boundary, is_smooth), 1.0
    if p1 := free_boundary and number == 0:
        _prepare_for_p1(draft, marginal, kinks)
        wanted = _P1_FINENESS * (_P1_ACCURACY / accuracy) ** (1 / 3)
        degree, fineness = 1, min(max(_LEAST_P1_FINENESS, wanted), _FINEST_START[d])
        if d > 1:
            _coarsen_tails(draft, fineness)
    (lower, upper), faces = draft.ends, kinks if len(kinks) <= _FACED_KINKS else []
    return Axis(
        lower=lower,
        upper=upper,
        zones=draft.zones,
        largest=draft.largest,
        required_edges=draft.inside(draft.required_edges),
        preferred_edges=draft.inside([marginal.start, *faces]),
        stretch_from=(draft.stretch_from[0], draft.stretch_from[1]),
        bounded=(lower == constraints.ends[0], upper == constraints.ends[1]),
        singular=(draft.singular[0], draft.singular[1]),
        degree=degree,
        highest=_HIGHEST_AT_A_FREE_BOUNDARY if free_boundary else _HIGHEST_DEGREE[d],
        fineness=fineness,
        most=_MOST_CELLS[d],
        most_layers=_MOST_LAYERS_AT_A_FREE_BOUNDARY if free_boundary else _MOST_LAYERS,
        # Where another axis lets the diffusion vanish, ADI blows up on a thin cell at an obstacle.
        slivers=p1 and d == 1,
        focus=_focus(marginal, resolution, p1) if free_boundary and d == 2 else None,
    )


def _truncated(
    marginal: Marginal, growth: Sequence[float], constraints: AxisConstraints, tail: float
) -> _Draft:
    """Each end is a cut-off, or a natural bound if the cut-off would be near or past it."""
    *ends, largest = _cut_offs(marginal, growth, constraints, tail)
    draft = _Draft(ends, largest, list(marginal.span))
    for side, (bound, outward) in enumerate(zip(constraints.ends, (-1, 1), strict=True)):
        if math.isfinite(bound):
            missing = outward * (bound - ends[side])
            if missing <= 0 or missing < _NEAR_A_BOUND * abs(marginal.span[side] - bound):
                ends[side] = bound
            draft.stretch_from[side] = None  # Stretching must not pass the bound.
    return draft


def _cut_offs(
    marginal: Marginal, growth: Sequence[float], constraints: AxisConstraints, tail: float
) -> tuple[float, float, float]:
    """The lower and the upper cut-off, and the largest cell.

    The truncation bounds of the marginal allow for probability alone. Values that grow like exp(g
    x) shift the paths that matter by g σ² T, so the cut-off moves by as much.
    """
    (low, high), lower, upper = marginal.span, marginal.lower, marginal.upper
    down, up = growth[0] + max(-marginal.tilt, 0), growth[1] + max(marginal.tilt, 0)
    # The bounds lie √squared deviations out.
    squared = 2 * math.log(1 / tail)
    if not marginal.jump_deviation:  # The bounds for jumps allow for growth already.
        lower -= down * (low - lower) ** 2 / squared
        # A logarithm's upper bound already allows for growth at the rate 1.
        upper += max(up - constraints.logarithmic, 0) * (upper - high) ** 2 / squared
    # Where the drift points outward an end needs boundary data, whose error would travel inward.
    (rises_below, falls_above), width = marginal.turning, upper - lower
    margin = _PAST_THE_TURN * width
    if lower - _MOST_WIDENING * width < rises_below < lower + margin:
        lower = min(lower, rises_below - margin)
    if upper - margin < falls_above < upper + _MOST_WIDENING * width:
        upper = max(upper, falls_above + margin)
    if constraints.dividends is not None:
        lower = min(lower, constraints.dividends[0])
    if constraints.logarithmic:
        # By Doob's inequality, stopping a martingale at eˣ costs at most e^−|x|, whatever its law.
        farthest = squared / 2 + 1
        lower = max(lower, -farthest - (high - low if high > 0 else 0))
        upper = min(upper, max(high, 0) + farthest * max(1, growth[1]))
    rate = max(down, up, abs(marginal.tilt), _LEAST_GROWTH * constraints.logarithmic, 1e-300)
    return lower, upper, _GROWTH_PER_CELL / rate


def _resolution(number: int, frame: Frame, constraints: AxisConstraints) -> _Resolution:
    """An oblique kink is smoothed by the other axes too, so it looks wider along this one."""
    marginal, seen, (low, high) = (
        frame.marginals[number],
        frame.features,
        frame.marginals[number].span,
    )
    if constraints.dividends is not None:
        low = min(low, max(constraints.dividends[1], low - _MOST_DROP))
    fixed = constraints.barriers or constraints.breaks
    rough = bool(len(seen.alignments) or seen.gap or frame.schedule.exercise or fixed)
    alignment = seen.alignments[:, number].max(initial=0.0) if number else 1.0
    coarsening = 1 / alignment if rough and alignment * _MOST_COARSENING > 1 else _MOST_COARSENING
    if constraints.barriers:
        coarsening = 1.0
    elif marginal.drives:
        coarsening = min(coarsening, _DRIVER_COARSENING)
    cell = _CELL * coarsening * (marginal.kink_width or marginal.deviation)
    if coarsening == _MOST_COARSENING or marginal.drives:  # No kink travels along the path.
        cell = max(cell, (high - low) / 2)
    return _Resolution(rough, coarsening, cell, (low, high))


def _path_zones(marginal: Marginal, resolution: _Resolution, kinks: list[float]) -> list[Zone]:
    """Along the central path, a deviation around it, where jumps land, and at the kinks."""
    (low, high), cell, deviation = resolution.span, resolution.cell, marginal.deviation
    skewed = marginal.start + marginal.skew
    first, last = min(low, skewed), max(high, skewed)
    usual = max(cell, _CELL * resolution.coarsening * deviation)
    zones = [Zone(first, last, cell), Zone(low - deviation, high + deviation, usual)]
    if reach := 2 * marginal.jump_deviation:
        zones.append(Zone(low - reach, high + reach, max(cell, reach)))
    for x in kinks[:: math.ceil(len(kinks) / _ZONED_KINKS) or 1] + kinks[-1:]:
        zones.append(Zone(x, x, cell + _REMOTE_KINK_GROWTH * max(0.0, x - last, first - x)))
    return zones


def _date_zones(marginal: Marginal, resolution: _Resolution, seen: Features) -> list[Zone]:
    """The kink of an intermediate date has less time to diffuse: until today, or the date before.

    It is cut out of the quadrature and not of the mesh, so its cells may be twice as wide.
    """
    if seen.gap is None:
        return []
    (low, high), margin = resolution.span, _AROUND_DATES * marginal.deviation
    first = resolution.cell / marginal.deviation * marginal.deviation_at(seen.first_kink_date)
    between = _CELL * resolution.coarsening * marginal.deviation_over(seen.gap)
    return [
        Zone(marginal.start, marginal.start, max(2 * first, _LEAST_CELL_TODAY * resolution.cell)),
        Zone(low - margin, high + margin, 2 * between),
    ]


def _layer_width(marginal: Marginal) -> float:
    """σ² / drift: a fixed level that the drift leads away from is felt within this distance."""
    width = marginal.deviation**2 / max(marginal.path_length, 1e-300)
    return max(width, _THINNEST_LAYER * marginal.deviation)


def _add_barriers(
    draft: _Draft, marginal: Marginal, resolution: _Resolution, constraints: AxisConstraints
) -> None:
    """A barrier ends the axis if nothing lives beyond it, and is an edge otherwise."""
    low, high = resolution.span
    for (_, x, side), final in constraints.barriers:
        lower, upper = draft.ends
        if x <= lower if side > 0 else x >= upper:  # All paths are past it when its window opens.
            continue
        if (
            not lower - _BARRIER_BEYOND * (low - lower)
            < x
            < upper + _BARRIER_BEYOND * (upper - high)
        ):
            continue
        draft.zones.append(Zone(x, x, min(resolution.cell / 2, 2 * _layer_width(marginal))))
        if final or not lower < x < upper:
            end = int(side > 0)
            draft.ends[end], draft.stretch_from[end] = x, None
            # Where a stochastic volatility is near zero, the values jump at the barrier.
            draft.singular[end] = final and marginal.kink_width is not None
        else:
            draft.required_edges.append(x)


def _add_discontinuities(
    draft: _Draft,
    marginal: Marginal,
    resolution: _Resolution,
    constraints: AxisConstraints,
    seen: Features,
) -> None:
    """A jump inside a cell leaves an error that changes sign erratically with the degree, so that
    two levels may agree by chance. On an edge the error falls steadily.
    """
    if seen.gap is None or len(levels := draft.inside(constraints.discontinuities)) > _MOST_JUMPS:
        return
    # Between two close dates a jump spreads into a thin layer, which all levels could miss alike.
    layer = max(marginal.deviation_over(seen.shortest_gap), _THINNEST_LAYER * marginal.deviation)
    spread = min(marginal.deviation_over(seen.gap), _LAYERS_IN_A_CELL * layer)
    width = resolution.cell / marginal.deviation * spread
    draft.zones += [Zone(x, x, width) for x in levels]
    draft.required_edges += levels


def _grade_toward_bounds(draft: _Draft, marginal: Marginal, constraints: AxisConstraints) -> None:
    """The equation degenerates at a natural bound, and the solution may be singular there.

    Polynomials converge at a rate set by a cell's distance from a singularity over its width. So
    the cells grow in proportion to their distance from the bound.
    """
    for side, (end, touches) in enumerate(zip(constraints.ends, marginal.touches, strict=True)):
        if math.isfinite(end):
            halfway = float(marginal.path[len(marginal.path) // 2])
            usual = max(abs(halfway - end), _LEAST_DISTANCE * marginal.deviation)
            draft.zones.append(Zone(end, end, usual * _CELL_AT_A_BOUND[touches], growth=1.0))
            draft.singular[side] |= (touches or marginal.drives) and end in draft.ends


def _focus(marginal: Marginal, resolution: _Resolution, p1: bool) -> Zone:
    """Beside an exercise boundary the price is as good as the cells at today's state, since the
    second derivative jumps there. The boundary crosses the second axis too.
    """
    share, growth = _P1_FOCUS if p1 else _FOCUS
    size = share * (resolution.cell if p1 else marginal.deviation)
    return Zone(marginal.start, marginal.start, size, growth)


def _first_degree(accuracy: float, dimension: int, free_boundary: bool, is_smooth: bool) -> int:
    """On these cells, each degree gains about a digit.

    With up to two axes and no free boundary, an axis without a sharp kink needs one less.
    """
    digits = -math.log10(accuracy)
    if dimension > 2 or free_boundary:
        least, most = _LOW_FIRST_DEGREES
        return min(max(least, round(digits) - (2 if dimension > 2 else 1)), most)
    least, most = _FIRST_DEGREES
    # The logarithm of a power of ten may be rounded upward, which must not add a degree.
    return min(max(least, math.ceil(digits - 1.001)), most) - is_smooth


def _prepare_for_p1(draft: _Draft, marginal: Marginal, kinks: list[float]) -> None:
    """The exercise boundary starts at the payoff's kinks, so the cells are finest around them."""
    width = min(marginal.deviation, _layer_width(marginal))
    draft.zones += [Zone(x - width, x + width, _CELL * width) for x in kinks]
    draft.zones = [zone._replace(growth=_P1_GROWTH) for zone in draft.zones]
    # A kink inside a cell is projected to values below the payoff, which the obstacle would undo.
    draft.required_edges += kinks if len(kinks) <= _WALLED_KINKS else []


def _coarsen_tails(draft: _Draft, fineness: float) -> None:
    """Each P1 node costs a whole grid line, and a stochastic volatility makes the tails long.

    So the finer P1 cells of a tighter tolerance go to where the paths are. Away from there they may
    double from one to the next, up to the size that they have at the loosest tolerance.
    """
    draft.largest *= fineness / _LEAST_P1_FINENESS
    draft.zones = [zone._replace(growth=max(zone.growth, fineness)) for zone in draft.zones]
