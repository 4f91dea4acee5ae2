"""Truncation bounds: how far each coordinate travels until the maturity.

Nothing is simulated. For each coordinate, a few *quantile paths* are integrated: curves that stay a
fixed number of standard deviations from the path of the drift, with distances measured in units of
the local diffusion (Lamperti's transform). They are exact for Gaussian factors, and have the right
tail for square-root ones. `kernels/planning.pxi` integrates them on tables of the coefficients.

A coordinate's coefficients may depend on another, its *driver*, as Heston's spot does on the
variance. So each is followed again with every other one on its own low and high paths, and what
these add is combined.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.functions.pieces import values_of
from splitfem._core.problem.dynamics import Dynamics
from splitfem._core.problem.jumps import Jumps, jump_law
from splitfem._grid.kernels.compiled import quantile_paths
from splitfem._grid.planning.survey import Survey
from splitfem._grid.planning.transform import Transform, VariableMap

# A standard deviation below this counts as this, so that a variable without diffusion still gets a
# mesh.
LEAST_DEVIATION = 1e-7
# Where the coefficients are tabulated, in units of a first guess at the distance travelled.
_OFFSETS = np.geomspace(1e-2, 1e3, 16)
_OFFSETS = np.concatenate([-_OFFSETS[::-1], [0.0], _OFFSETS])
# A logarithm is tabulated this far from today's value, which is past any cut-off.
_FARTHEST_LOG = 60.0
# The paths are found at these shares of the maturity, and at so many of the breakpoints.
_PERIODS, _MOST_BREAKPOINTS = np.arange(7) / 6, 24
# The likeliest way to get far is for a coordinate and its driver to share the distance, which gives
# each 1/√2 of its own.
_SHARE_OF_DRIVERS = 0.7
# The quantile paths, in order: the drift's own; a deviation below and above it; the truncation
# bounds; and those of a driver. From `_LOW` on, lower and upper ones alternate.
_CENTRAL, _BELOW, _ABOVE, _LOW, _HIGH, _DRIVER_LOW, _DRIVER_HIGH = range(7)
# The paths on which a driver is tried, each as a scenario.
_TRIED = _BELOW, _ABOVE, _DRIVER_LOW, _DRIVER_HIGH
# The rows of a coordinate's table: the drift, the discount, and then the covariance with each
# coordinate.
_DRIFT, _DISCOUNT, _COVARIANCES = range(3)
# The bounds lie at least so many deviations from the central path, and this share of its length.
_LEAST_MARGIN, _LEAST_SHARE = 3, 0.1
# A path within so many deviations of a natural bound often gets close to it.
_CLOSE = 2
# A negative mean reversion may amplify a bond's sensitivity by the exponential of this at most.
_MOST_AMPLIFICATION = 10.0
# A drift repels if it moves neighbouring paths apart by more than the exponential of this.
_REPELLING = 0.1
# A coordinate drives another if it changes the other's deviation by more than this factor.
_DRIVEN = 1.001
# How much of the variance that a perfectly correlated driver explains is taken off a kink's width.
_EXPLAINED = 0.75
# The exponents tried in Chernoff's bound on jumps, in units of one over a jump's usual size.
_EXPONENTS = np.geomspace(0.03, 30, 25)
# Exponents are capped where the exponential would overflow, and where no mesh would follow.
_OVERFLOW, _FARTHEST_JUMP = 600, 40


@dataclass
class Marginal:
    """The law of one coordinate over time, as far as a mesh needs it.

    Args:
        start: Today's value.
        lower, upper: The truncation bounds: levels that it passes with the probability `tail`.
        times, path, deviations: The central path, which the drift alone would take, and the
            standard deviation around it.
        kink_width: Under a stochastic volatility, the width of a kink on the paths where that is
            low.
        skew: How far a correlation with that volatility shifts those paths from today's value.
        drives: Whether another coordinate's diffusion depends on it.
        touches: Whether it often comes close to its lower and to its upper natural bound.
        tilt: The derivative by it of the logarithm of the bond until the maturity.
        turning: The level below which its drift is always positive, and that above which it is
            always negative, if there are any.
        repels: Whether its drift moves paths apart, as a negative mean reversion does. The error
            of the cut-offs then forms layers there, which wide cells carry inward.
        jump_deviation: The standard deviation that jumps add, at least that of one jump.

    Attributes:
        end, span, path_length: The central path's last value, its range, and the width of that.
        deviation: The largest of the `deviations`.
    """

    start: float
    lower: float
    upper: float
    times: Array
    path: Array
    deviations: Array
    kink_width: float | None = None
    skew: float = 0.0
    drives: bool = False
    touches: tuple[bool, bool] = (False, False)
    tilt: float = 0.0
    turning: tuple[float, float] = (-math.inf, math.inf)
    repels: bool = False
    jump_deviation: float = 0.0

    def __post_init__(self) -> None:
        path = self.path.tolist()
        self.end, self.span = path[-1], (min(path), max(path))
        self.path_length = self.span[1] - self.span[0]
        self.deviation = max(max(self.deviations.tolist()), LEAST_DEVIATION)

    def deviation_at(self, time: float) -> float:
        return max(math.sqrt(np.interp(time, self.times, self.deviations**2)), LEAST_DEVIATION)

    def deviation_over(self, gap: float) -> float:
        """The deviation that a stretch of time usually adds. The first may add less, if the
        diffusion starts low.
        """
        return max(self.deviation_at(gap), self.deviation * math.sqrt(gap / self.times[-1]))


def deviations_out(tail: float) -> float:
    """How many standard deviations a Brownian path exceeds with a probability below `tail`."""
    return math.sqrt(2 * math.log(1 / tail))


def marginals(
    transform: Transform, dynamics: Dynamics, survey: Survey, maturity: float, tail: float
) -> list[Marginal]:
    """Each coordinate is followed with the others at today's values, then in their scenarios."""
    d, far = len(survey.inside), deviations_out(tail)
    knots = maturity * _PERIODS
    if survey.times:
        knots = np.union1d(knots, survey.times[:: -(-len(survey.times) // _MOST_BREAKPOINTS)])
    durations = knots[1:] - knots[:-1]
    times = (knots[:-1] + durations / 2)[:, None]
    start = [float(y) for y in transform.coordinates(0.0, list(dynamics.state.values()))]
    quantiles = np.array([0, -1, 1, -far, far, -_SHARE_OF_DRIVERS * far, _SHARE_OF_DRIVERS * far])
    samples_by_axis = _sample_points(transform, dynamics, survey, maturity, start)

    logarithmic, middle = transform.logarithmic, len(times) // 2
    stops = [0, *accumulate(map(len, samples_by_axis))]

    def follow(others: Sequence[Any], scenarios: int) -> tuple[list[Array], list[Array]]:
        """For each coordinate, its paths [scenario, quantile, knot], and at its sample points a
        table [row, scenario, period, x]: the drift, the discount and its covariance with each
        other.
        """
        y = np.empty((d, scenarios, len(times), stops[-1]))
        for axis in range(d):
            y[axis], y[axis, ..., stops[axis] : stops[axis + 1]] = (
                others[axis],
                samples_by_axis[axis],
            )
        drift, covariance, rate = transform.coefficients(dynamics, times, y)
        paths, tables = [], []
        for axis, samples in enumerate(samples_by_axis):
            table, own = (
                np.empty((_COVARIANCES + d, *y.shape[1:3], len(samples))),
                slice(*stops[axis : axis + 2]),
            )
            for place, row in enumerate([drift[axis], rate, *covariance[axis]]):
                wide = isinstance(row, np.ndarray) and row.shape[-1:] == y.shape[-1:]
                table[place] = row[..., own] if wide else row
            if not math.isfinite(table.sum()):
                table = np.nan_to_num(table, posinf=0.0, neginf=0.0)
            drifts, variances = table[_DRIFT], table[_COVARIANCES + axis]
            paths.append(
                quantile_paths(
                    samples, drifts, variances, durations, start[axis], quantiles, logarithmic[axis]
                )
            )
            tables.append(table)
        return paths, tables

    paths, tables = follow(start, 1)
    central = [each[0] for each in paths]
    # Each pass carries the effect of a driver one coordinate further along a chain of them.
    for _ in range(d - 1):
        paths, tables = follow(_scenarios(central), 1 + len(_TRIED) * d)
        before, central = central, [_combined(each) for each in paths]
        if (
            d == 2
            or sum(not np.array_equal(a, b) for a, b in zip(before, central, strict=True)) < 2
        ):
            break
    result = [
        _marginal(
            transform, survey, axis, knots, samples_by_axis[axis], central[axis], tables[axis]
        )
        for axis in range(d)
    ]
    if d > 1:
        here = [
            table[_COVARIANCES:, 0, middle, samples.searchsorted(y)].tolist()
            for table, samples, y in zip(tables, samples_by_axis, start, strict=True)
        ]
        for axis, marginal in enumerate(result):
            sizes = [math.sqrt(here[axis][axis] * here[i][i]) or math.inf for i in range(d)]
            correlations = [
                min(max(c / size, -1), 1) for c, size in zip(here[axis], sizes, strict=True)
            ]
            _add_stochastic_volatility(marginal, result, paths[axis], correlations)
    return result


def _sample_points(
    transform: Transform,
    dynamics: Dynamics,
    survey: Survey,
    maturity: float,
    start: Sequence[float],
) -> list[Array]:
    """For each coordinate, the points at which its coefficients are tabulated."""
    samples_by_axis, logarithmic = [], transform.logarithmic
    if not all(logarithmic):
        inside = [np.array(y) for y in transform.coordinates(0.0, survey.inside)]
        drift, covariance, _ = transform.coefficients(dynamics, np.array(maturity / 2), inside)
    for axis, y in enumerate(start):
        if logarithmic[axis]:
            samples_by_axis.append(_OFFSETS * (_FARTHEST_LOG / _OFFSETS[-1]))
            continue
        guess = max(abs(drift[axis]) * maturity, math.sqrt(covariance[axis][axis] * maturity))
        samples = y + (guess or abs(y) or 1.0) * _OFFSETS
        samples_by_axis.append(
            np.unique(samples.clip(*transform.range_of(axis, survey.bounds[axis])))
        )
    return samples_by_axis


def _turning(samples: Array, drift: Array) -> tuple[float, float]:
    if not drift[0, 0, 0] > 0 > drift[0, 0, -1]:
        return -math.inf, math.inf
    # Made monotone, so that each has one root.
    least = np.minimum.accumulate(drift.min(axis=(0, 1)))
    most = np.maximum.accumulate(drift.max(axis=(0, 1))[::-1])[::-1]
    return float(np.interp(0, -least, samples)), float(np.interp(0, -most, samples))


def _scenarios(paths: Sequence[Array]) -> list[Array]:
    """Each coordinate as [scenario, period, 1]. All are central in the first scenario, and then
    each in turn takes the paths `_TRIED`.
    """
    scenarios = []
    for axis, own in enumerate(paths):
        middles = (own[:, 1:] + own[:, :-1]) / 2
        rows = [_CENTRAL] * (1 + len(_TRIED) * len(paths))
        rows[_scenarios_of(axis)] = _TRIED
        scenarios.append(middles[rows, :, None])
    return scenarios


def _scenarios_of(driver: int) -> slice:
    return slice(1 + len(_TRIED) * driver, 1 + len(_TRIED) * (driver + 1))


def _combined(paths: Array) -> Array:
    """One coordinate's paths [quantile, knot], from those [scenario, quantile, knot].

    Drivers that shift the central path add to the variance. The bounds move out by what the worst
    scenario of each driver adds to them.
    """
    if (paths == paths[0]).all():
        return paths[0]
    own, by_driver = paths[0].copy(), paths[1:].reshape(-1, len(_TRIED), *paths.shape[1:])
    below, above, extreme = by_driver[:, 0], by_driver[:, 1], by_driver[:, 2:]
    variance = ((above[:, _CENTRAL] - below[:, _CENTRAL]) ** 2).sum(axis=0) / 4
    if variance.any():
        usual = slice(_BELOW, _ABOVE + 1)
        deviations = np.sqrt((own[usual] - own[_CENTRAL]) ** 2 + variance)
        own[usual] = own[_CENTRAL] + [[-1], [1]] * deviations
    gains = extreme[:, :, _LOW:] - own[_LOW:]
    own[_LOW::2] += gains[:, :, ::2].min(axis=1).clip(None, 0).sum(axis=0)
    own[_HIGH::2] += gains[:, :, 1::2].max(axis=1).clip(0).sum(axis=0)
    return own


def _marginal(
    transform: Transform,
    survey: Survey,
    axis: int,
    knots: Array,
    samples: Array,
    paths: Array,
    table: Array,
) -> Marginal:
    path, below, above = paths[[_CENTRAL, _BELOW, _ABOVE]]
    # The logarithm of a variable that may be absorbed at zero runs off downward, so only its upper
    # side shows the width of the bulk.
    deviations = above - path if transform.logarithmic[axis] else (above - below) / 2
    lowest, highest = paths[[_LOW, _HIGH]].tolist()
    marginal = Marginal(lowest[0], min(lowest), max(highest), knots, path, deviations)
    # Against a strong drift, the furthest excursions are over before the first knot, and are
    # missed.
    (low, high), ends = marginal.span, transform.range_of(axis, survey.bounds[axis])
    margin = max(_LEAST_MARGIN * marginal.deviation, _LEAST_SHARE * marginal.path_length)
    marginal.lower = max(min(marginal.lower, low - margin), ends[0])
    marginal.upper = min(max(marginal.upper, high + margin), ends[1])
    marginal.turning = _turning(samples, table[_DRIFT])
    if math.isfinite(ends[0]) or math.isfinite(ends[1]):
        steps = list(zip(path.tolist(), deviations.tolist(), strict=True))[1:]
        near = [any(abs(y - end) < _CLOSE * deviation for y, deviation in steps) for end in ends]
        marginal.touches = near[0], near[1]
    i = min(int(samples.searchsorted(marginal.start)), len(samples) - 2)
    drift, rate = table[:_COVARIANCES, 0, len(knots) // 2, i : i + 2].tolist()
    gap, maturity = float(samples[i + 1] - samples[i]), float(knots[-1])
    exponent = min((drift[1] - drift[0]) / gap * maturity, _MOST_AMPLIFICATION) or 1e-300
    marginal.repels = exponent > _REPELLING and not transform.logarithmic[axis]
    if rate[1] != rate[0]:  # As in Vasicek's bond, with the local slopes of the rate and the drift.
        marginal.tilt = (rate[0] - rate[1]) / gap * maturity * math.expm1(exponent) / exponent
    return marginal


def _add_stochastic_volatility(
    marginal: Marginal, marginals: Sequence[Marginal], paths: Array, correlations: Sequence[float]
) -> None:
    """Under a stochastic volatility, kinks stay sharp on the paths where that is low.

    If a driver a deviation from its mean multiplies this coordinate's deviation by a ratio, kinks
    are taken to be narrower by that ratio, and more so the stronger the correlation. This is a
    heuristic.
    """
    spreads = (paths[:, _ABOVE, -1] - paths[:, _CENTRAL, -1]).tolist()
    for other, driver in enumerate(marginals):
        down, up, *_ = spreads[_scenarios_of(other)]
        if max(down, up) > _DRIVEN * spreads[0] > 0:
            driver.drives, ratio = True, max(down, up) / spreads[0]
            correlation = correlations[other]
            share = 1 - 1 / (2 * ratio - 1)
            narrowing = math.sqrt(1 - _EXPLAINED * correlation**2 * share) / ratio
            marginal.kink_width = (marginal.kink_width or marginal.deviation) * narrowing
            marginal.skew += math.copysign(share * marginal.deviation, down - up) * correlation


def widen_by_jumps(
    marginal: Marginal, jumps: Jumps, spot: VariableMap, maturity: float, tail: float
) -> None:
    """Add to the bounds what the sum of the jumps exceeds with the probability `tail`.

    By Chernoff's bound that is min over p of (λT E[e^(pJ) − 1] − log tail) / p. Upward the jumps
    are weighted by e^J, since a payoff may grow like the spot.
    """
    law = jump_law(jumps)
    sizes, probabilities = law.quadrature
    count = max(values_of(jumps.intensity)) * maturity
    usual = math.sqrt(sizes**2 @ probabilities)
    powers = _EXPONENTS / usual
    distances = []
    for side in (-1, 1):
        tilted = probabilities * np.exp(sizes * (side > 0))
        moments = count * (np.expm1(np.outer(powers, side * sizes).clip(None, _OVERFLOW)) @ tilted)
        distances.append(max(float(((moments - math.log(tail)) / powers).min()), 0.0))
    centres = np.reshape(law.centre(np.array([0.0, maturity])), (-1, 1, 1))
    ends = spot.variable(0.0, np.array([[marginal.lower], [marginal.upper]]))
    landed = centres + (ends - centres) * np.exp(np.minimum(distances, _FARTHEST_JUMP) * [-1, 1])
    marginal.lower, marginal.upper = (
        float(spot.coordinate(0.0, x)) for x in (landed.min(), landed.max())
    )
    marginal.jump_deviation = math.sqrt(max(count, 1.0)) * usual
