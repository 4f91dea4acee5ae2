"""Assemble the weak forms by DOLFINx into complex PETSc matrices."""

from collections.abc import Callable
from functools import cache
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from splitfem._equation.expressions import tabulate
from splitfem._equation.operators import Operator, checked
from splitfem._pencils.pencil import weak_form_of
from splitfem._runtime.jit import compile_form
from splitfem._runtime.parallel import together
from splitfem._spaces.distributed import MeshSpace, lagrange


@cache
def compiled(
    weak_form: Callable[[ufl.FunctionSpace], Any], geometry: Any, degree: int
) -> tuple[dict[str, ufl.Coefficient], list[Any]]:
    """The fields and the kernels of M and A. They depend on the element alone, not on the SDE."""
    form = weak_form(
        ufl.FunctionSpace(ufl.Mesh(geometry), lagrange(geometry.cell_type.name, degree))
    )
    return form.fields, [compile_form(form.mass), compile_form(form.stiffness)]


def assemble(space: MeshSpace, operator: Operator) -> tuple[PETSc.Mat, PETSc.Mat]:
    """M and A, with the same pattern. The caller destroys them."""
    geometry = space.msh.ufl_domain().ufl_coordinate_element()
    for first_rank in (True, False):  # The others then find the kernels in the cache.
        with together(space.comm):
            if first_rank == (space.comm.rank == 0):
                fields, kernels = compiled(weak_form_of(operator), geometry, space.degree)

    functions = {}
    for name, field in fields.items():
        V = dolfinx.fem.functionspace(space.msh, field.ufl_element())
        functions[field] = dolfinx.fem.Function(V, dtype=np.complex128)
        x = V.tabulate_dof_coordinates()[:, : space.dimension].T
        with together(space.comm):
            values = checked(name, tabulate(operator.coefficients[name], x), x)
        functions[field].x.array[:] = np.moveaxis(values, -1, 0).ravel()

    matrices = []
    for kernel in kernels:
        form = dolfinx.fem.create_form(kernel, [space.V, space.V], space.msh, {}, functions, {})
        matrices.append(dolfinx.fem.petsc.assemble_matrix(form))
        matrices[-1].assemble()
    return matrices[0], matrices[1]
