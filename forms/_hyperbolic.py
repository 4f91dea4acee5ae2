"""The drift flow u' = velocity·∇u, by streamline-upwind Petrov–Galerkin."""

import ufl
from ufl import dot, grad, inner

from splitfem.forms._fields import WeakForm, cell_field, quadrature


def hyperbolic(V: ufl.FunctionSpace) -> WeakForm:
    """(u', w) = (velocity·∇u, w) with w = v − δ velocity·∇v and δ = h / (2 p |velocity|).

    The test function w meets the time derivative too, which keeps the method consistent and gives
    it a mass matrix of its own. h is the cell's length along the flow, which suits graded meshes.
    """
    msh = V.ufl_domain()
    velocity = cell_field(V, (msh.geometric_dimension,))
    cells_per_time = ufl.JacobianInverse(msh) * velocity
    return _upwinded(V, {"velocity": velocity}, dot(cells_per_time, cells_per_time))


def hyperbolic_over_time(V: ufl.FunctionSpace) -> WeakForm:
    """`hyperbolic` with one δ for all times, from the mean of velocity ⊗ velocity over time.

    The matrices are then polynomials in the velocity, and a few of them combine into all others.
    """
    msh = V.ufl_domain()
    d, inverse = msh.geometric_dimension, ufl.JacobianInverse(msh)
    fields = {"velocity": cell_field(V, (d,)), "mean_square": cell_field(V, (d, d))}
    return _upwinded(V, fields, abs(ufl.tr(inverse * fields["mean_square"] * inverse.T)))


def _upwinded(
    V: ufl.FunctionSpace, fields: dict[str, ufl.Coefficient], squared_speed: ufl.classes.Expr
) -> WeakForm:
    u, v, velocity = ufl.TrialFunction(V), ufl.TestFunction(V), fields["velocity"]
    dx = ufl.dx(metadata=quadrature(V))
    speed = ufl.sqrt(squared_speed + 1e-100)  # Finite where nothing moves.
    w = v - dot(velocity, grad(v)) / (2 * V.ufl_element().degree * speed)
    return WeakForm(inner(u, w) * dx, inner(dot(velocity, grad(u)), w) * dx, fields)
