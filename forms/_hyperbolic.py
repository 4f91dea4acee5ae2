"""The drift flow u' = velocity·∇u, by streamline-upwind Petrov–Galerkin."""

import ufl
from ufl import dot, grad, inner

from splitfem.forms._fields import WeakForm, cell_field, quadrature


def hyperbolic(V: ufl.FunctionSpace) -> WeakForm:
    """(u', w) = (velocity·∇u, w) with w = v − δ velocity·∇v and δ = h / (2 p |velocity|).

    The test function w meets the time derivative too, which keeps the method consistent and gives
    it a mass matrix of its own. h is the cell's length along the flow, which suits graded meshes.
    """
    return _along_the_velocity(V, "velocity")


def hyperbolic_with_sinks(V: ufl.FunctionSpace) -> WeakForm:
    """`hyperbolic` with a δ that stays finite where the velocity vanishes.

    Otherwise δ·velocity turns round at such a point, and where paths spiral into it the flow has
    modes that grow. The field `slopes` holds ∂velocityᵢ/∂xᵢ, which bounds δ within h / p of it.
    """
    return _along_the_velocity(V, "velocity", "slopes")


def hyperbolic_over_time(V: ufl.FunctionSpace) -> WeakForm:
    """`hyperbolic_with_sinks` with one δ for all times, from the mean of velocity ⊗ velocity.

    The matrices are then polynomials in the velocity, and a few of them combine into all others.
    """
    msh = V.ufl_domain()
    d, inverse = msh.geometric_dimension, ufl.JacobianInverse(msh)
    shapes = {"velocity": (d,), "slopes": (d,), "mean_square": (d, d)}
    fields = {name: cell_field(V, shape) for name, shape in shapes.items()}
    return _upwinded(V, fields, abs(ufl.tr(inverse * fields["mean_square"] * inverse.T)))


def _along_the_velocity(V: ufl.FunctionSpace, *vector_fields: str) -> WeakForm:
    """With the δ of the velocity itself, which is one of the fields."""
    msh = V.ufl_domain()
    fields = {name: cell_field(V, (msh.geometric_dimension,)) for name in vector_fields}
    cells_per_time = ufl.JacobianInverse(msh) * fields["velocity"]
    return _upwinded(V, fields, dot(cells_per_time, cells_per_time))


def _upwinded(
    V: ufl.FunctionSpace, fields: dict[str, ufl.Coefficient], squared_speed: ufl.classes.Expr
) -> WeakForm:
    u, v, velocity = ufl.TrialFunction(V), ufl.TestFunction(V), fields["velocity"]
    dx, degree = ufl.dx(metadata=quadrature(V)), V.ufl_element().degree
    if "slopes" in fields:
        squared_speed += dot(fields["slopes"], fields["slopes"]) * 2 / degree**2
    speed = ufl.sqrt(squared_speed + 1e-100)  # Finite where nothing moves.
    w = v - dot(velocity, grad(v)) / (2 * degree * speed)
    return WeakForm(inner(u, w) * dx, inner(dot(velocity, grad(u)), w) * dx, fields)
