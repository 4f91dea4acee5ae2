"""Whether an SDE's coefficients change with time, and where time steps must stop to see that.

A step reads the coefficients at its middle. A short spike may fall between the middles of all
levels, which then agree on a wrong price. So the coefficients are integrated over time on a dense
grid, and each piece of time is cut until a few Gauss points reproduce those integrals. Every piece
gets steps of its own, so the levels' differences then show what the steps miss.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.functions.tracing import PieceEnds
from splitfem._core.problem.dynamics import Dynamics, coefficients_at
from splitfem._core.quadrature import gauss

# The dense grid has this many cells a year, which is one every four hours, within these limits.
_CELLS_PER_YEAR, _LEAST_CELLS, _MOST_CELLS = 2048, 1024, 16384
# A cell in which a coefficient jumps is divided into so many parts, at most so many times.
_PARTS, _DIVISIONS = 16, 6
# The first three levels may cross a piece in only 1, 2 and 4 steps. Extrapolated, their middles are
# a rule of order six at best, as are this many Gauss points. On a piece that needs more points the
# levels are not yet converging, and their differences say little.
_POINTS = 3
# The integrals may be missed by this share of the accuracy in all, and on any piece, however short,
# by this share of that.
_ALLOWED, _PER_PIECE = 0.3, 1e-3
# The ends that are tried at once for the next piece.
_CANDIDATES = 48
# Each piece costs at least a step on each level.
_MOST_PIECES = 5000
# How far inside a piece its ends are read, as a share of it.
_BESIDE_ENDS = np.array([[1e-6], [1 - 1e-6]])

# The coefficients at times, as [coefficient, time].
type _Profile = Callable[[Array], Array]


def dense_times(maturity: float) -> Array:
    cells = min(max(math.ceil(_CELLS_PER_YEAR * maturity), _LEAST_CELLS), _MOST_CELLS)
    return np.linspace(0.0, maturity, cells + 1)


def changes_within_pieces(dynamics: Dynamics, knots: Sequence[float], x: Sequence[float]) -> bool:
    """True unless tracing proves the coefficients constant between the knots, at every state."""
    starts = np.array(knots)[:, None, None]
    t = (starts[:-1] + np.diff(starts, axis=0) * _BESIDE_ENDS).view(PieceEnds)
    # The states get an axis of their own, so that no comparison with them passes for one of time.
    entries = _entries(dynamics, t, [np.full((1, 1, 2), value) for value in x])
    return any(np.shape(entry)[-2:-1] == (2,) for entry in entries)


def resolving_times(
    dynamics: Dynamics, knots: Sequence[float], states: Callable[[Array], Array], accuracy: float
) -> list[float]:
    """Further times at which steps must stop.

    `states` gives [variable, place, time]. The process is taken to get to the first place, so the
    coefficients must be finite there.
    """
    edges = np.union1d(dense_times(knots[-1]), knots)
    profile = _scaled_profile(dynamics, states, edges)
    allowed, floor = _ALLOWED * accuracy / knots[-1], _PER_PIECE * _ALLOWED * accuracy
    edges, integrals = _cumulative_integrals(profile, edges, knots, floor)

    def resolved(starts: Array, ends: Array) -> Array:
        a, b = edges[starts], edges[ends]
        missed = _by_gauss(profile, a, b, _POINTS) - (integrals[:, ends] - integrals[:, starts])
        return np.abs(missed).max(axis=0) <= allowed * (b - a) + floor

    stops, found = edges.searchsorted(knots), list[float]()
    for (start, last), whole in zip(pairwise(stops), resolved(stops[:-1], stops[1:]), strict=True):
        while not whole and (start := _longest_piece(resolved, start, last)) < last:
            found.append(float(edges[start]))
            if len(found) > _MOST_PIECES:
                raise InputError(
                    f"the model's coefficients change too fast in time: over {_MOST_PIECES:,} "
                    f"pieces are needed to follow them until t = {found[-1]:.6g}"
                )
    return found


def _entries(dynamics: Dynamics, t: Any, x: Sequence[Any]) -> list[Any]:
    """The discount, the drifts, and the covariances by rows."""
    drift, covariance, rate = coefficients_at(dynamics, t, x)
    return [rate, *drift, *(entry for row in covariance for entry in row)]


def _scaled_profile(dynamics: Dynamics, states: Callable[[Array], Array], edges: Array) -> _Profile:
    """In units in which an error of an integral is about the relative error of a price."""

    def table(t: Array) -> Array:
        x = states(t)
        entries = _entries(dynamics, t, list(x))
        values = np.empty((len(entries), *x.shape[1:]))
        for place, entry in enumerate(entries):
            values[place] = entry
        if not math.isfinite(values.sum()):
            if len(faults := np.argwhere(~np.isfinite(values[:, 0].T))):
                when, row = faults[0]
                raise InputError(
                    f"the model's {'drift or diffusion' if row else 'discount'} is not finite at "
                    f"t = {t[when]:.6g} and today's state"
                )
            values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        return values

    d, some = len(dynamics.state), edges[:: len(edges) // _CANDIDATES]
    totals = np.abs(table((some[1:] + some[:-1]) / 2)).mean(axis=2) * edges[-1]
    deviations = np.sqrt(totals[1 + d :: d + 1])
    # A variable without diffusion is measured by how far its drift carries it.
    lengths = deviations + totals[1 : 1 + d]
    squares = (lengths[:, None] * lengths).reshape(d * d, -1)
    units = np.vstack([np.ones_like(totals[:1]), lengths, squares])
    units = np.where(units > 0, units, 1.0)[..., None]
    return lambda t: (table(t) / units).reshape(-1, len(t))


def _by_gauss(profile: _Profile, starts: Array, ends: Array, count: int) -> Array:
    points, weights = gauss(count)
    t = starts[:, None] + (ends - starts)[:, None] * points
    return profile(t.ravel()).reshape(-1, *t.shape) @ weights * (ends - starts)


def _cumulative_integrals(
    profile: _Profile, edges: Array, knots: Sequence[float], floor: float
) -> tuple[Array, Array]:
    """Finer edges, and the integrals up to each, by the midpoint rule with its next correction.

    That correction is the cell's width cubed over 24, times the second derivative. Where it is
    large, the cell holds a jump or a spike and is divided.
    """
    for _ in range(_DIVISIONS):
        widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        values = profile(middles)
        slopes = np.diff(values) / np.diff(middles)
        bends = np.pad(np.diff(slopes) / ((middles[2:] - middles[:-2]) / 2), ((0, 0), (1, 1)))
        # Differences across a knot say nothing, so the cells beside one are integrated directly.
        beside = np.isin(edges[:-1], knots) | np.isin(edges[1:], knots)
        corrections = bends * widths**3 / 24
        direct = _by_gauss(profile, edges[:-1][beside], edges[1:][beside], _POINTS)
        corrections[:, beside] = direct - values[:, beside] * widths[beside]
        integrals = np.cumsum(values * widths + corrections, axis=1)
        rough = np.flatnonzero(np.abs(corrections).max(axis=0) > floor)
        if not len(rough) or len(rough) > _MOST_CELLS:
            break
        inner = edges[rough, None] + widths[rough, None] * np.arange(1, _PARTS) / _PARTS
        coarse, edges = edges, np.union1d(edges, inner)
    else:
        edges = coarse
    return edges, np.pad(integrals, ((0, 0), (1, 0)))


def _longest_piece(resolved: Callable[[Array, Array], Array], start: int, last: int) -> int:
    """The last edge up to which all pieces from `start` are resolved, but at least the next."""
    good, bad = start + 1, last + 1
    while bad - good > 1:
        ends = np.unique(np.linspace(good + 1, bad - 1, _CANDIDATES).astype(int))
        passed = np.append(resolved(np.full(len(ends), start), ends), False)
        first = int(passed.argmin())
        good, bad = ends[first - 1] if first else good, ends[first] if first < len(ends) else bad
    return int(good)
