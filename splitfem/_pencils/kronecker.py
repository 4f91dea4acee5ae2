"""Find out whether an operator is a sum of operators that each act along one axis."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from splitfem._arrays import Array
from splitfem._equation.operators import Operator
from splitfem._pencils.condensed import CondensedPencil
from splitfem._pencils.pencil import FixedRows, Work
from splitfem._pencils.tensor_assembly import cell_matrices, coefficients_of, quadrature_points
from splitfem._spaces.tensor import TensorSpace

_ROUNDING = 1e-12


def separates(space: TensorSpace, operator: Operator) -> bool:
    """Whether the noise is uncorrelated, each axis minds itself and the discount rate adds up."""
    x = quadrature_points(space.lines)
    coefficients, axes = coefficients_of(operator), range(space.dimension)
    for name in operator.coefficients:
        values = coefficients(name, x)
        if not isinstance(values, list):
            separate = _is_additive(np.asarray(values))
        elif not isinstance(values[0], list):
            separate = all(_varies_only_along(values[i], i) for i in axes)
        else:
            separate = all(
                _varies_only_along(values[i][j], i) if i == j else not np.any(values[i][j])
                for i in axes
                for j in axes
            )
        if not separate:
            return False
    return True


def axis_pencils(
    space: TensorSpace, operator: Operator, fixed: FixedRows
) -> Iterable[tuple[Array, Array]]:
    """Dense M and A of each axis, from the same weak form in one dimension.

    With several axes, fixed nodes must fill whole faces and hold zero.
    """
    faces = space.whole_faces(fixed.nodes)
    whole = coefficients_of(operator)
    anchor = [np.array(points.flat[0]) for points in quadrature_points(space.lines)]
    for axis, line in enumerate(space.lines):

        def along(name: str, x: Any, axis: int = axis) -> Any:
            values = whole(name, [*anchor[:axis], x[0], *anchor[axis + 1 :]])
            if not isinstance(values, list):  # Only the first axis keeps the constant part.
                return values - whole(name, anchor) if axis else values
            return [[values[axis][axis]]] if isinstance(values[0], list) else [values[axis]]

        ends = [end for end in (0, -1) if (axis, end) in faces]
        rows = fixed
        if space.dimension > 1:
            rows = FixedRows(np.array(ends, dtype=int), np.zeros(len(ends)))
        open_ends = [(0, end) for end in (0, -1) if end not in ends]
        matrices = cell_matrices([line], operator, along, open_ends)
        yield CondensedPencil([line], matrices, rows, capacity=1, work=Work()).dense()


def _varies_only_along(values: Any, axis: int) -> bool:
    return all(length == 1 for other, length in enumerate(np.shape(values)) if other != axis)


def _is_additive(values: Array) -> bool:
    if not values.ndim:
        return True
    corner = values.flat[0]
    rest = values - corner
    for axis in range(values.ndim):
        edge = tuple(slice(None) if other == axis else slice(1) for other in range(values.ndim))
        rest = rest - (values[edge] - corner)
    return bool(np.abs(rest).max() <= _ROUNDING * np.abs(values).max())
