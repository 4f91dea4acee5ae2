"""The diffusion flow u' = ½ ∇·(covariance ∇u) + advection·∇u − discount u, by Galerkin."""

import ufl
from ufl import dot, grad, inner

from splitfem.forms._fields import WeakForm, cell_field, nodal_field, quadrature


def parabolic(V: ufl.FunctionSpace) -> WeakForm:
    """The divergence form, where advection is the drift less half the covariance's divergence.

    The boundary integral stays. It vanishes at a natural boundary, and at a cut-off dropping it
    would impose zero conormal flux, which is wrong when the factors are correlated.
    """
    msh = V.ufl_domain()
    d = msh.geometric_dimension
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    covariance, advection, discount = (cell_field(V, shape) for shape in ((d, d), (d,), ()))
    boundary_covariance = nodal_field(V, (d, d))
    dx, ds = ufl.dx(metadata=quadrature(V)), ufl.ds(metadata=quadrature(V))

    stiffness = (
        -0.5 * inner(covariance * grad(u), grad(v)) * dx
        + inner(dot(advection, grad(u)) - discount * u, v) * dx
        + 0.5 * inner(dot(boundary_covariance * grad(u), ufl.FacetNormal(msh)), v) * ds
    )
    fields = {
        "covariance": covariance,
        "advection": advection,
        "discount": discount,
        "boundary_covariance": boundary_covariance,
    }
    return WeakForm(inner(u, v) * dx, stiffness, fields)
