"""Smooth derivatives of a low-order solution."""

from collections.abc import Callable, Sequence

import numpy as np

from splitfem._arrays import Array
from splitfem._spaces.tensor import TensorField


def spline_of(field: TensorField) -> Callable[[Array, Sequence[int]], Array]:
    """The cubic spline through the values at the vertices, evaluated as the field is.

    Quadratic elements have a second derivative that jumps from cell to cell, while their vertex
    values are accurate to a higher order.
    """
    from scipy.interpolate import NdBSpline, make_interp_spline

    space = field.space
    coefficients = field.values[(slice(None, None, space.degree),) * space.dimension]
    splines = []
    for axis, line in enumerate(space.lines):
        splines.append(make_interp_spline(line.edges, coefficients, min(3, line.cells), axis=axis))
        coefficients = np.moveaxis(splines[-1].c, 0, axis)
    spline = NdBSpline(
        tuple(each.t for each in splines), coefficients, [each.k for each in splines]
    )
    return lambda x, derivatives: spline(x.T, nu=np.array(derivatives))
