"""The drift flow u' = velocity·∇u, by upwind discontinuous Galerkin."""

import basix.ufl
import ufl
from ufl import dot, grad, inner

from splitfem.forms._fields import WeakForm, cell_field, quadrature


def upwind(W: ufl.FunctionSpace) -> WeakForm:
    """For a discontinuous space. A cell takes its neighbour's value where the velocity leaves it.

    The equation runs backward, so that is the upwind side. The boundary has no term: where the
    velocity leaves the domain, the last cell extrapolates.
    """
    msh, element = W.ufl_domain(), W.ufl_element()
    shape, n = (msh.geometric_dimension,), ufl.FacetNormal(msh)
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    velocity = cell_field(W, shape)
    continuous = basix.ufl.element(
        "Lagrange", element.cell_type, element.degree, element.lagrange_variant, shape=shape
    )
    face_velocity = ufl.Coefficient(ufl.FunctionSpace(msh, continuous))
    dx, dS = ufl.dx(metadata=quadrature(W)), ufl.dS(metadata=quadrature(W))

    speed = dot(face_velocity("+"), n("+"))
    leaving, entering = (speed + abs(speed)) / 2, (speed - abs(speed)) / 2
    jump = u("-") - u("+")
    stiffness = (
        inner(dot(velocity, grad(u)), v) * dx
        + (inner(leaving * jump, v("+")) + inner(entering * jump, v("-"))) * dS
    )
    fields = {"velocity": velocity, "face_velocity": face_velocity}
    return WeakForm(inner(u, v) * dx, stiffness, fields)
