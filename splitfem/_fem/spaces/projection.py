"""L² projection onto a tensor space, M u = (f, φ), with a quadrature that resolves kinks and jumps.

The integrals run along lines parallel to one axis. On each line the kinks are found as roots of
level-set functions, and the cells are cut there. A projected payoff keeps the space's full order
after any diffusion, wherever its kinks lie; an interpolated one would be second order.

The grid engine cuts its cells alike, but projects with a lumped mass and only in the cut cells.
This engine's flows have the consistent mass, and keep their order only with its projection.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.quadrature import gauss
from splitfem._fem.equation.events import Piecewise, Update
from splitfem._fem.equation.expressions import require_finite
from splitfem._fem.spaces.line import IntervalSpace
from splitfem._fem.spaces.roots import roots
from splitfem._fem.spaces.routing import batches

_EXTRA_POINTS = 3


def project(
    lines: Sequence[IntervalSpace],
    update: Update,
    later: Array | None = None,
    *,
    along: int | None = None,
    source: Sequence[IntervalSpace] | None = None,
) -> Array:
    """Nodal values of the update applied to the function `later`.

    Axes that the result does not depend on have length 1. On a part of a mesh, `along` is the axis
    that the whole has chosen, and `later` is given on the cells `source`, where the jump leads.
    """
    if along is None:
        along = crossing_axis(crossings(lines, update, later))
    source = lines if source is None else source
    line = lines[along]
    across = [axis for axis in range(len(lines)) if axis != along]
    rules = [_Across(lines[axis]) for axis in across]
    fixed = np.ix_(*(rule.points for rule in rules), [0.0])[:-1]

    on_lines = None
    if later is not None:
        on_lines = np.moveaxis(later, along, -1)
        for position, (axis, rule) in enumerate(zip(across, rules, strict=True)):
            on_lines = _apply_along(source[axis].interpolation(rule.points), on_lines, position)

    def piecewise(t: Array) -> Piecewise:
        x = [*fixed[:along], t, *fixed[along:]]
        if later is None or on_lines is None:
            return _checked(update.value(x, None), x)
        if update.jump is None:
            return _checked(update.value(x, _evaluate_on_lines(line, on_lines, t)), x)
        to = update.jump(x)
        inside = [
            np.clip(y, each.edges[0], each.edges[-1]) for y, each in zip(to, source, strict=True)
        ]
        if all(to[axis] is x[axis] for axis in across):
            u = _evaluate_on_lines(source[along], on_lines, inside[along] + np.zeros_like(t))
        else:
            u = evaluate(source, later, inside)
        values, kinks = update.value(x, u)
        leaving = [to[along] - end for end in source[along].edges[[0, -1]]]
        return _checked((values, [*kinks, *leaving]), x)

    result = line.solve_mass(_moments(line, piecewise, len(lines)))
    for place, rule in enumerate(rules, start=-len(lines)):
        if result.shape[place] > 1:
            result = _apply_along(rule.projection(), result, place)
    return np.moveaxis(result, -1, along - len(lines))


class _Across:
    """The quadrature of an axis that the lines do not run along."""

    def __init__(self, line: IntervalSpace) -> None:
        self.points, self._weights = (part.ravel() for part in _rule(line.edges, line.degree))
        self._line = line

    def projection(self) -> Array:
        line = self._line
        return line.solve_mass(line.interpolation(self.points) * self._weights[:, None]).T


def _apply_along(matrix: Array, values: Array, axis: int) -> Array:
    """Along any axis but the last."""
    return (matrix @ values.swapaxes(axis, -2)).swapaxes(axis, -2)


def evaluate(
    lines: Sequence[IntervalSpace],
    values: Array,
    x: Coordinates,
    derivatives: Sequence[int] = (0, 0, 0),
) -> Array:
    """A function, or a derivative of it, at scattered points."""
    x = np.broadcast_arrays(*x)
    bases = [
        line.basis(y.ravel(), order) for line, y, order in zip(lines, x, derivatives, strict=False)
    ]
    result = np.empty(x[0].size)
    chunk = 2**22 // (lines[0].degree + 1) ** len(lines)
    for rows in batches(len(result), chunk):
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


def _evaluate_on_lines(line: IntervalSpace, on_lines: Array, t: Array) -> Array:
    dofs, basis = line.basis(t)
    starts = line.size * np.arange(on_lines.size // line.size).reshape(*on_lines.shape[:-1], 1, 1)
    return np.einsum("...i,...i->...", on_lines.ravel()[starts + dofs], basis)


def _moments(line: IntervalSpace, piecewise: Callable[[Array], Piecewise], rank: int) -> Array:
    """The integrals against the basis on every line."""
    kinks = roots(lambda t: piecewise(t)[1], line.nodes.reshape((1,) * (rank - 1) + (-1,)))
    edges = np.broadcast_to(line.edges, (*kinks.shape[:-1], line.cells + 1))
    cuts = np.sort(np.concatenate([edges, kinks], axis=-1))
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


def crossings(
    lines: Sequence[IntervalSpace], update: Update, later: Array | None
) -> list[list[Array]]:
    """For each axis and each kink, marks on the lines of nodes along that axis that meet it."""
    x = np.ix_(*(line.nodes for line in lines))
    signs = [np.broadcast_arrays(level, *x)[0] > 0 for level in update.value(x, later)[1]]
    return [[np.diff(sign, axis=axis).any(axis=axis) for sign in signs] for axis in range(len(x))]


def crossing_axis(marks: list[list[Array]]) -> int:
    """The axis along which the most lines meet a kink."""
    return int(np.argmax([sum(np.mean(kink) for kink in kinks) for kinks in marks]))
