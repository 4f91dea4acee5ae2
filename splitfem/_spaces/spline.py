"""Smooth derivatives of a low-order solution."""

from collections.abc import Callable, Sequence

import numpy as np

from splitfem._arrays import Array
from splitfem._spaces.tensor import TensorField

type Derivatives = Callable[[Array, Sequence[int]], Array]

# A spline through fewer vertices would be worse than one that crosses a free boundary.
_SHORTEST_STRETCH = 6


def spline_of(field: TensorField, held: Callable[[Array], Array] | None = None) -> Derivatives:
    """The cubic spline through the values at the vertices, evaluated as the field is.

    Quadratic elements have a second derivative that jumps from cell to cell, while their vertex
    values are accurate to a higher order. The true one jumps where the value becomes `held`, and a
    spline across that would ring, so in one dimension each free stretch has a spline of its own.
    """
    space = field.space
    vertices = [line.edges for line in space.lines]
    values = field.values[(slice(None, None, space.degree),) * space.dimension]
    whole = _through(vertices, values)
    if held is None or space.dimension > 1:
        return whole
    (edges,) = vertices
    changes = np.flatnonzero(np.diff(held(edges[None]), prepend=True, append=True))
    stretches = []
    for start, end in changes.reshape(-1, 2).tolist():
        if end - start >= _SHORTEST_STRETCH:
            # The vertex next to the boundary bears the brunt of its error.
            kept = slice(start + (start > 0), end - (end < len(edges)))
            lower, upper = edges[max(start - 2, 0)], edges[: end + 2][-1]
            stretches.append((lower, upper, _through([edges[kept]], values[kept])))

    def evaluate(x: Array, derivatives: Sequence[int]) -> Array:
        result = whole(x, derivatives)
        for lower, upper, spline in stretches:
            near = (lower <= x[0]) & (x[0] <= upper)
            result[near] = spline(x[:, near], derivatives)
        return result

    return evaluate


def _through(vertices: Sequence[Array], coefficients: Array) -> Derivatives:
    from scipy.interpolate import NdBSpline, make_interp_spline

    splines = []
    for axis, edges in enumerate(vertices):
        splines.append(make_interp_spline(edges, coefficients, min(3, len(edges) - 1), axis=axis))
        coefficients = np.moveaxis(splines[-1].c, 0, axis)
    spline = NdBSpline(
        tuple(each.t for each in splines), coefficients, [each.k for each in splines]
    )
    return lambda x, derivatives: spline(x.T, nu=np.array(derivatives))
