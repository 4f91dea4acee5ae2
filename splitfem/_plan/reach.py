"""How far each coordinate travels until the maturity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splitfem._arrays import Array
from splitfem._kernels.compiled import quantile_paths
from splitfem._plan.bounds import Survey
from splitfem._plan.chart import Chart
from splitfem._protocols.dynamics import Dynamics

# Deviations below this count as this, so that a frozen variable still gets a mesh.
LEAST_DEVIATION = 1e-7
# Where the coefficients are tabulated, in units of a first guess at the distance travelled.
_OFFSETS = np.geomspace(1e-2, 1e3, 16)
_OFFSETS = np.concatenate([-_OFFSETS[::-1], [0.0], _OFFSETS])
# Beyond this a logarithm's variable, squared, would leave double precision.
_FARTHEST_LOG = 60.0
_PERIODS, _MOST_BREAKPOINTS = np.arange(7) / 6, 24
# A coordinate gets furthest when those that drive it go this share of their own way.
_SHARE_OF_DRIVERS = 0.7


@dataclass
class Reach:
    """One coordinate's travels.

    Args:
        start: Today's value.
        lower, upper: Levels that it passes with the probability of the cut-off.
        times, path, deviations: Where its drift takes it, and how widely it scatters around that.
        sharpness: The width of the narrowest features, where its noise may run low.
        skew: How far from their origin such features are carried.
        drives: Whether another coordinate's noise depends on it.
        touches: Whether it often comes close to its lower and to its upper bound.
        tilt: By how much the logarithm of a bond until the maturity grows per unit of it.
        turning: The levels below and above which its drift always leads back, if there are any.
        leap: How widely jumps scatter it, if it has any.
    """

    start: float
    lower: float
    upper: float
    times: Array
    path: Array
    deviations: Array
    sharpness: float | None = None
    skew: float = 0.0
    drives: bool = False
    touches: tuple[bool, bool] = (False, False)
    tilt: float = 0.0
    turning: tuple[float, float] = (-math.inf, math.inf)
    leap: float = 0.0

    def __post_init__(self) -> None:
        path = self.path.tolist()
        self.end, self.span = path[-1], (min(path), max(path))
        self.way = self.span[1] - self.span[0]
        self.deviation = max(max(self.deviations.tolist()), LEAST_DEVIATION)

    def deviation_at(self, time: float) -> float:
        return max(math.sqrt(np.interp(time, self.times, self.deviations**2)), LEAST_DEVIATION)

    def deviation_over(self, gap: float) -> float:
        """What a stretch of time usually adds; more than the first one, if the noise starts low."""
        return max(self.deviation_at(gap), self.deviation * math.sqrt(gap / self.times[-1]))


def deviations_out(tail: float) -> float:
    """How many standard deviations a Brownian path exceeds with a probability below `tail`."""
    return math.sqrt(2 * math.log(1 / tail))


def reaches(
    chart: Chart, dynamics: Dynamics, survey: Survey, maturity: float, tail: float
) -> list[Reach]:
    """Each coordinate is followed alone: first with the others at rest, and then again with each of
    them on its own central, unusual and extreme paths."""
    d, far = len(survey.inside), deviations_out(tail)
    knots = maturity * _PERIODS
    if survey.times:
        knots = np.union1d(knots, survey.times[:: -(-len(survey.times) // _MOST_BREAKPOINTS)])
    durations = knots[1:] - knots[:-1]
    times = (knots[:-1] + durations / 2)[:, None]
    start = [float(y) for y in chart.coordinates(0.0, list(dynamics.state.values()))]
    quantiles = np.array([0, -1, 1, -far, far, -_SHARE_OF_DRIVERS * far, _SHARE_OF_DRIVERS * far])
    ladders = _ladders(chart, dynamics, survey, maturity, start)

    turning = [(-math.inf, math.inf)] * d

    def follow(axis: int, others: Sequence[Array]) -> tuple[Array, Array]:
        """Paths [scenario, quantile, knot]; and along the ladder, at a central time and state,
        the drift, the variance, the discount and the correlation with each coordinate."""
        y = [ladders[axis] if i == axis else others[i] for i in range(d)]
        drift, covariance, rate = chart.coefficients(dynamics, times, y)
        scenarios = max(len(other) for other in others)
        table = np.zeros((3 + d, scenarios, len(times), len(ladders[axis])))
        table[0], table[1], table[2] = drift[axis], covariance[axis][axis], rate
        for other in range(d if scenarios > 1 else 0):
            table[3 + other] = covariance[axis][other] / np.sqrt(
                table[1] * covariance[other][other]
            )
        if not math.isfinite(table[:2].sum()):
            table = np.nan_to_num(table, posinf=0.0, neginf=0.0)
        paths = np.empty((scenarios, len(quantiles), len(knots)))
        paths[..., 0] = start[axis]
        paths[..., 1:] = quantile_paths(
            ladders[axis],
            table[0],
            table[1],
            durations,
            start[axis],
            quantiles,
            chart.logarithmic[axis],
        )
        turning[axis] = _turning(ladders[axis], table[0])
        return paths, table[:, 0, len(times) // 2]

    resting = [np.full((1, 1, 1), y) for y in start]
    found = [follow(axis, resting) for axis in range(d)]
    if d == 1:
        return [_reach(chart, survey, 0, knots, ladders[0], *found[0], turning[0])]
    alone = [paths[0] for paths, _ in found]
    for _ in range(d - 1):  # One more link of a chain of drivers each time.
        scenarios = _scenarios(alone)
        found = [follow(axis, scenarios) for axis in range(d)]
        before, alone = alone, [_combined(paths) for paths, _ in found]
        driven = [not np.array_equal(a, b) for a, b in zip(before, alone, strict=True)]
        if sum(driven) < 2:
            break
    result = [
        _reach(
            chart,
            survey,
            axis,
            knots,
            ladders[axis],
            alone[axis][None],
            found[axis][1],
            turning[axis],
        )
        for axis in range(d)
    ]
    for reach, (paths, table) in zip(result, found, strict=True):
        _add_random_noise(reach, result, paths, table)
    return result


def _ladders(
    chart: Chart, dynamics: Dynamics, survey: Survey, maturity: float, start: Sequence[float]
) -> list[Array]:
    ladders, logarithmic = [], chart.logarithmic
    if not all(logarithmic):
        inside = [np.array(y) for y in chart.coordinates(0.0, survey.inside)]
        drift, covariance, _ = chart.coefficients(dynamics, np.array(maturity / 2), inside)
    for axis, y in enumerate(start):
        if logarithmic[axis]:
            ladders.append(_OFFSETS * (_FARTHEST_LOG / _OFFSETS[-1]))
            continue
        guess = max(abs(drift[axis]) * maturity, math.sqrt(covariance[axis][axis] * maturity))
        ladder = y + (guess or abs(y) or 1.0) * _OFFSETS
        ladders.append(np.unique(ladder.clip(*chart.range_of(axis, survey.bounds[axis]))))
    return ladders


def _turning(ladder: Array, drift: Array) -> tuple[float, float]:
    if not drift[0, 0, 0] > 0 > drift[0, 0, -1]:
        return -math.inf, math.inf
    # Made monotone, so that each has one root.
    least = np.minimum.accumulate(drift.min(axis=(0, 1)))
    most = np.maximum.accumulate(drift.max(axis=(0, 1))[::-1])[::-1]
    return float(np.interp(0, -least, ladder)), float(np.interp(0, -most, ladder))


def _scenarios(paths: Sequence[Array]) -> list[Array]:
    """Each coordinate as [scenario, period, 1]: all central, and then each in turn on its paths at
    −1, +1 and the two extremes of a driver."""
    scenarios = []
    for axis, own in enumerate(paths):
        middles = (own[:, 1:] + own[:, :-1]) / 2
        rows = [0] * (1 + 4 * len(paths))
        rows[1 + 4 * axis : 5 + 4 * axis] = 1, 2, 5, 6
        scenarios.append(middles[rows, :, None])
    return scenarios


def _combined(paths: Array) -> Array:
    """One coordinate's paths [quantile, knot], with what each driver adds to them."""
    central, driven = paths[0].copy(), paths[1:].reshape(-1, 4, *paths.shape[1:])
    shifts = ((driven[:, 1, 0] - driven[:, 0, 0]) ** 2).sum(axis=0) / 4
    if shifts.any():
        central[1:3] = central[0] + [[-1], [1]] * np.sqrt((central[1:3] - central[0]) ** 2 + shifts)
    gains = driven[:, 2:, 3:] - central[3:]
    central[3::2] += gains[:, :, ::2].min(axis=1).clip(None, 0).sum(axis=0)
    central[4::2] += gains[:, :, 1::2].max(axis=1).clip(0).sum(axis=0)
    return central


def _reach(
    chart: Chart,
    survey: Survey,
    axis: int,
    knots: Array,
    ladder: Array,
    paths: Array,
    table: Array,
    turning: tuple[float, float],
) -> Reach:
    path, below, above, lowest, highest = paths[0, :5]
    # Toward an absorbing zero a logarithm runs off, which says nothing of the bulk.
    deviations = above - path if chart.logarithmic[axis] else (above - below) / 2
    reach = Reach(
        float(path[0]), float(lowest.min()), float(highest.max()), knots, path, deviations
    )
    reach.turning, ends = turning, chart.range_of(axis, survey.bounds[axis])
    if math.isfinite(ends[0]) or math.isfinite(ends[1]):
        near = [np.abs(path[1:] - end) < 2 * deviations[1:] for end in ends]
        reach.touches = bool(near[0].any()), bool(near[1].any())
    i = min(int(ladder.searchsorted(reach.start)), len(ladder) - 2)
    gap = ladder[i + 1] - ladder[i]
    if slope := float(table[2, i + 1] - table[2, i]) / gap:
        exponent = min(float(table[0, i + 1] - table[0, i]) / gap * knots[-1], 10.0) or 1e-300
        reach.tilt = -slope * knots[-1] * math.expm1(exponent) / exponent
    return reach


def _add_random_noise(reach: Reach, reaches: Sequence[Reach], paths: Array, table: Array) -> None:
    """Where another coordinate drives the noise, kinks stay sharp on its quiet paths."""
    spreads = (paths[:, 2, -1] - paths[:, 0, -1]).tolist()
    for other, driver in enumerate(reaches):
        down, up = spreads[1 + 4 * other : 3 + 4 * other]
        if max(down, up) > 1.001 * spreads[0] > 0:
            driver.drives, ratio = True, max(down, up) / spreads[0]
            correlation = float(np.nan_to_num(table[3 + other, table.shape[1] // 2]))
            share = 1 - 1 / (2 * ratio - 1)
            narrowing = math.sqrt(1 - 0.75 * correlation**2 * share) / ratio
            reach.sharpness = (reach.sharpness or reach.deviation) * narrowing
            reach.skew += math.copysign(share * reach.deviation, down - up) * correlation
