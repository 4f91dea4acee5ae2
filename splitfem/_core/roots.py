"""Roots of functions of one variable, for many functions at once.

`linear_roots` reads them off samples, `bracketed_roots` refines them by regula falsi in the form of
Anderson and Björck, and `first_failure` and `bisected` search a condition that has no value to
interpolate. `sign_changes` finds all those of one function, which may jump.
"""

from collections.abc import Callable

import numpy as np

from splitfem._core.arrays import Array

_MOST_STEPS = 60
# The iteration ends when no step exceeds this share of its bracket. That step gains several more
# digits.
_LAST_STEP = 1e-7
# Each round of a search divides the interval by 128, so these rounds reach double precision.
_SUBDIVISION, _ROUNDS = np.linspace(0.0, 1.0, 129), 8
# A condition that holds this close to zero, relative to its last sample, holds up to zero.
_BESIDE_ZERO = 1e-14
# A dip between samples is searched this often, each time on samples 64 times as dense.
_ZOOMS = 4


def linear_roots(x: Array, values: Array) -> Array:
    """Where the broken line through the samples changes sign."""
    gaps = np.flatnonzero(values[:-1] * values[1:] < 0)
    with np.errstate(all="ignore"):  # Beside an infinite value, the middle is as good as any point.
        share = np.nan_to_num(1 / (1 - values[gaps + 1] / values[gaps]), nan=0.5)
    return x[gaps] + share * (x[gaps + 1] - x[gaps])


def bracketed_roots(
    f: Callable[[Array], Array],
    ends: tuple[Array, Array],
    values: tuple[Array, Array],
    *,
    guess: Array | None = None,
) -> Array:
    """A root between each pair of `ends`, at which f has `values` of opposite signs.

    A root that has converged stays as it is, so none depends on the others. SciPy's solver for
    arrays would cost a millisecond a call.
    """
    (a, b), (fa, fb) = ends, values
    accuracy, roots = _LAST_STEP * np.abs(b - a), np.full(np.shape(b), np.nan)
    for done in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            share = fb / (fb - fa)
            step = np.where(np.isfinite(share), share, 0.5) * (a - b)
            if guess is not None and not done:
                step = guess - b
            else:
                roots = np.where(np.isnan(roots) & (np.abs(step) <= accuracy), b + step, roots)
                if not np.isnan(roots).any():
                    break
            fc = f(b + step)
            crossed = (fc > 0) != (fb > 0)
            damping = 1 - fc / fb
            fa = np.where(crossed, fb, fa * np.where(damping > 0, damping, 0.5))
        a, b, fb = np.where(crossed, b, a), b + step, fc
    return np.where(np.isnan(roots), b, roots)


def first_failure(holds: Callable[[Array], Array], x: Array) -> tuple[float, float] | None:
    """Where a condition first fails along the samples x, of which the first counts as holding.

    Returns the last value at which it holds and the first at which it does not, which differ by
    rounding only; or None if it holds at all samples.
    """
    for round_ in range(_ROUNDS):
        good = holds(x)
        good[0] = True
        if round_:
            good[-1] = False
        elif good.all():
            return None
        place = int(good.argmin())
        last, first = x[place - 1], x[place]
        # Most bounds are zero, which then needs no search.
        if first == 0 and holds(np.array([_BESIDE_ZERO * last]))[0]:
            return _BESIDE_ZERO * last, 0.0
        x = last + (first - last) * _SUBDIVISION
    return float(last), float(first)


def bisected(holds: Callable[[float], bool], good: float, bad: float, halvings: int) -> float:
    """The last good value of a condition that is too dear to test at many points at once."""
    for _ in range(halvings):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return float(good)


def sign_changes(
    f: Callable[[Array], Array], x: Array, values: Array, zooms: int = _ZOOMS
) -> list[float]:
    """The first point past each change of sign of f, to rounding, from its `values` at x.

    f may jump there, or stay at zero from there on. Two roots between the same samples, like those
    of |x − a| − 0.001, show as a dip of |f| toward zero, which is then sampled more densely.
    """
    signs, found = np.sign(values), []
    for gap in np.flatnonzero((signs[:-1] * signs[1:] <= 0) & (signs[:-1] != 0)):
        ends = first_failure(lambda y, sign=signs[gap]: np.sign(f(y)) == sign, x[gap : gap + 2])  # type: ignore[misc]
        found += [ends[1]] if ends else []
    for dip in _dips(x, values) if zooms else ():
        y = x[dip - 1] + (x[dip + 1] - x[dip - 1]) * _SUBDIVISION
        found += sign_changes(f, y, f(y), zooms - 1)
    return found


def _dips(x: Array, values: Array) -> Array:
    """The local minima of |values| from which the steeper side's slope could reach zero."""
    sizes, gaps = np.abs(values), np.diff(x)
    slopes = np.diff(sizes) / gaps
    reach = np.maximum(-slopes[:-1], slopes[1:]) * (gaps[:-1] + gaps[1:])
    one_sign = (values[:-2] * values[1:-1] > 0) & (values[1:-1] * values[2:] > 0)
    lowest = (slopes[:-1] < 0) & (slopes[1:] >= 0)
    return np.flatnonzero(one_sign & lowest & (sizes[1:-1] < reach)) + 1
