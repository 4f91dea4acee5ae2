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
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    velocity = cell_field(V, (msh.geometric_dimension,))
    dx = ufl.dx(metadata=quadrature(V))

    cells_per_time = ufl.JacobianInverse(msh) * velocity
    speed = ufl.sqrt(dot(cells_per_time, cells_per_time) + 1e-100)  # Finite where nothing moves.
    w = v - dot(velocity, grad(v)) / (2 * V.ufl_element().degree * speed)

    return WeakForm(inner(u, w) * dx, inner(dot(velocity, grad(u)), w) * dx, {"velocity": velocity})
