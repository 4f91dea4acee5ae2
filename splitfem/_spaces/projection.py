"""L² projection onto a tensor space, with quadrature that resolves kinks and jumps.

The integrals run along lines parallel to one axis. On each line the kinks are found as roots, and
the cells are cut there. A projected payoff keeps the space's full order after any diffusion,
wherever its kinks lie; an interpolated one would be second order.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from splitfem._arrays import Array, Coordinates
from splitfem._equation.events import Piecewise, Update
from splitfem._equation.expressions import require_finite
from splitfem._spaces.line import Line, gauss

_EXTRA_POINTS = 3
_ROOT_ITERATIONS = 60


def project(lines: Sequence[Line], update: Update, later: Array | None = None) -> Array:
    """Nodal values of the update applied to the function `later`.

    Axes that the result does not depend on have length 1. If the update's own values carry leading
    axes, one for a family of payoffs, so does the result.
    """
    along = _crossing_axis(lines, update, later) if update.axis is None else update.axis
    line = lines[along]
    across = [axis for axis in range(len(lines)) if axis != along]
    count = line.degree + _EXTRA_POINTS
    fixed = np.ix_(*(lines[axis].spread(gauss(count)[0]).ravel() for axis in across), [0.0])[:-1]

    on_lines = None
    if later is not None:
        on_lines = np.moveaxis(later, along, -1)
        for position, axis in enumerate(across):
            on_lines = _apply_along(lines[axis].quadrature(count)[0], on_lines, position)

    def piecewise(t: Array) -> Piecewise:
        x = [*fixed[:along], t, *fixed[along:]]
        if later is None or on_lines is None:
            return _checked(update.value(x, None), x)
        if update.jump is None:
            return _checked(update.value(x, _evaluate_on_lines(line, on_lines, t)), x)
        to = update.jump(x)
        inside = [
            np.clip(y, each.edges[0], each.edges[-1]) for y, each in zip(to, lines, strict=True)
        ]
        if all(to[axis] is x[axis] for axis in across):
            u = _evaluate_on_lines(line, on_lines, inside[along] + np.zeros_like(t))
        else:
            u = evaluate(lines, later, inside)
        values, kinks = update.value(x, u)
        leaving = [to[along] - line.edges[0], to[along] - line.edges[-1]]
        return _checked((values, [*kinks, *leaving]), x)

    result = line.solve_mass(_moments(line, piecewise, len(lines)))
    for position, axis in enumerate(across):
        place = position - len(lines)
        if result.shape[place] > 1:
            result = _apply_along(lines[axis].quadrature(count)[1], result, place)
    return np.moveaxis(result, -1, along - len(lines))


def _apply_along(matrix: Array, values: Array, axis: int) -> Array:
    """Along any axis but the last."""
    return (matrix @ values.swapaxes(axis, -2)).swapaxes(axis, -2)


def evaluate(
    lines: Sequence[Line], values: Array, x: Coordinates, derivatives: Sequence[int] = (0, 0, 0)
) -> Array:
    """A function, or a derivative of it, at scattered points."""
    x = np.broadcast_arrays(*x)
    bases = [
        line.basis(y.ravel(), order) for line, y, order in zip(lines, x, derivatives, strict=False)
    ]
    result = np.empty(x[0].size)
    chunk = 2**22 // (lines[0].degree + 1) ** len(lines)
    for start in range(0, len(result), chunk):
        rows = slice(start, start + chunk)
        index = (
            np.expand_dims(dofs[rows], tuple(k + 1 for k in range(len(lines)) if k != axis))
            for axis, (dofs, _) in enumerate(bases)
        )
        local = values[tuple(index)]
        for _, weights in reversed(bases):
            local = np.einsum("n...i,ni->n...", local, weights[rows])
        result[rows] = local
    return result.reshape(x[0].shape)


def _checked(piecewise: Piecewise, x: Coordinates) -> Piecewise:
    require_finite(piecewise[0], x, "the payoff or an event's value")
    return piecewise


def _rule(edges: Array, degree: int) -> tuple[Array, Array]:
    """Gauss points and weights between consecutive edges, along a new last axis."""
    x, w = gauss(degree + _EXTRA_POINTS)
    widths = (edges[..., 1:] - edges[..., :-1])[..., None]
    return edges[..., :-1, None] + widths * x, widths * w


def _evaluate_on_lines(line: Line, on_lines: Array, t: Array) -> Array:
    dofs, basis = line.basis(t)
    starts = line.size * np.arange(on_lines.size // line.size).reshape(*on_lines.shape[:-1], 1, 1)
    return np.einsum("...i,...i->...", on_lines.ravel()[starts + dofs], basis)


def _moments(line: Line, piecewise: Callable[[Array], Piecewise], rank: int) -> Array:
    """The integrals against the basis on every line."""
    roots = _roots(lambda t: piecewise(t)[1], line.nodes.reshape((1,) * (rank - 1) + (-1,)))
    edges = np.broadcast_to(line.edges, (*roots.shape[:-1], line.cells + 1))
    cuts = np.sort(np.concatenate([edges, roots], axis=-1))
    t, weights = _rule(cuts, line.degree)
    values = piecewise(t.reshape(*t.shape[:-2], -1))[0] * weights.reshape(*t.shape[:-2], -1)
    # Going back from t to the reference cell would lose digits in a tiny cell far from 0.
    cells = line.locate(cuts[..., :-1, None])
    offsets = cuts[..., :-1, None] - line.edges[cells]
    spans = np.diff(cuts)[..., None] * gauss(t.shape[-1])[0]
    dofs, basis = line.dofs[cells], line.element.tabulate((offsets + spans) / line.widths[cells])
    pieces = values.reshape(*values.shape[:-1], -1, 1, t.shape[-1]) @ basis
    shape = (*pieces.shape[:-3], line.size)
    starts = np.arange(0, math.prod(shape), line.size).reshape(*shape[:-1], 1, 1, 1)
    return np.bincount((starts + dofs).ravel(), pieces.ravel(), math.prod(shape)).reshape(shape)


def _roots(levels_at: Callable[[Array], Sequence[Any]], samples: Array) -> Array:
    """The roots of all level functions on each line. Lines with fewer repeat the first sample."""
    levels = levels_at(samples)
    if not len(levels):
        return samples[..., :0]
    sampled = np.concatenate(np.broadcast_arrays(samples, *levels)[1:], axis=-1)
    count = samples.shape[-1]
    crossing = (sampled[..., :-1] > 0) != (sampled[..., 1:] > 0)
    crossing[..., count - 1 :: count] = False  # From one function's samples to the next one's.
    first = np.argsort(~crossing, axis=-1, kind="stable")[..., : crossing.sum(axis=-1).max()]
    real = np.take_along_axis(crossing, first, -1)
    which, start = np.divmod(np.where(real, first, 0), count)

    def level(t: Array) -> Array:
        if len(levels) == 1:
            return levels_at(t)[0]
        stacked = np.stack(np.broadcast_arrays(t, *levels_at(t))[1:])
        return np.take_along_axis(stacked, which[None], 0)[0]

    a, b = samples.ravel()[start], samples.ravel()[start + real]
    at_a, at_b = (np.take_along_axis(sampled, first + shift, -1) for shift in (0, 1))
    return _illinois(level, a, b, at_a, at_b)


def _illinois(f: Callable[[Array], Array], a: Array, b: Array, fa: Array, fb: Array) -> Array:
    """Regula falsi in the Anderson–Björck form. SciPy's array solver costs a millisecond a call."""
    accuracy = 1e-7 * (b - a)  # On the last step, which then gains several more digits.
    for _ in range(_ROOT_ITERATIONS):
        with np.errstate(all="ignore"):
            share = fb / (fb - fa)
            step = np.where(np.isfinite(share), share, 0.5) * (a - b)
            if (np.abs(step) <= accuracy).all():
                return b + step
            fc = f(b + step)
            crossed = (fc > 0) != (fb > 0)
            damping = 1 - fc / fb
            fa = np.where(crossed, fb, fa * np.where(damping > 0, damping, 0.5))
        a, b, fb = np.where(crossed, b, a), b + step, fc
    return b


def _crossing_axis(lines: Sequence[Line], update: Update, later: Array | None) -> int:
    """The axis along which the most lines meet a kink."""
    x = np.ix_(*(line.nodes for line in lines))
    signs = [np.broadcast_arrays(level, *x)[0] > 0 for level in update.value(x, later)[1]]
    shares = [
        sum(np.diff(sign, axis=axis).any(axis=axis).mean() for sign in signs)
        for axis in range(len(lines))
    ]
    return int(np.argmax(shares))
