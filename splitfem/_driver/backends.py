"""Turn operators into flows, on one rank's dense algebra or on distributed PETSc matrices."""

import warnings
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

from splitfem._driver.settings import Flows
from splitfem._equation.operators import Operator
from splitfem._flows.arnoldi import ArnoldiFlow
from splitfem._flows.flow import Flow
from splitfem._flows.rational import RationalFlow
from splitfem._flows.tensor import TensorFlow
from splitfem._meshes.tensor import TensorMesh
from splitfem._pencils.condensed import CondensedPencil
from splitfem._pencils.kronecker import axis_pencils
from splitfem._pencils.pencil import FixedRows, Work
from splitfem._pencils.tensor_assembly import cell_matrices, coefficients_of
from splitfem._runtime.stack import require_petsc
from splitfem._spaces.tensor import TensorSpace

_PREFIX = "splitfem_"

# Krylov flows share shifts and need few. A rational flow cycles through five for each distinct
# stage, and dense propagators are small.
_KEPT_FOR_KRYLOV, _KEPT_FOR_STAGES = 4, 50


class LocalBackend:
    """Tensor and condensed flows. Every rank does the whole of the work."""

    dtype: type = float

    def __init__(self, space: TensorSpace, settings: Flows, *, transposed: bool = False) -> None:
        self.space, self.work = space, Work()
        self.method: str = settings.method
        self._settings, self._transposed = settings, transposed

    def pencil(
        self, part: str, operator: Operator, fixed: FixedRows, capacity: int, lumped: bool = False
    ) -> CondensedPencil:
        closed = self.space.whole_faces(fixed.nodes)
        open_faces = [face for face in self.space.faces() if face not in closed]
        lines = self.space.lines
        matrices = cell_matrices(lines, operator, coefficients_of(operator), open_faces)
        return CondensedPencil(
            lines, matrices, fixed, lumped=lumped, capacity=capacity, work=self.work
        )

    def flow(self, part: str, operator: Operator, fixed: FixedRows) -> Flow:
        if self.method == "tensor":
            return TensorFlow(
                axis_pencils(self.space, operator, fixed),
                capacity=capacity(self._settings, krylov=False),
                work=self.work,
                transposed=self._transposed,
            )
        pencil = self.pencil(part, operator, fixed, capacity(self._settings, krylov=True))
        return ArnoldiFlow(pencil, tolerance=self._settings.tolerance, transposed=self._transposed)


class PetscBackend:
    """MFN and rational flows. Everything PETSc owns is destroyed with `resources`."""

    dtype: type = complex

    def __init__(
        self, mesh: Any, degree: int, settings: Flows, comm: MPI.Comm, resources: ExitStack
    ) -> None:
        require_petsc()
        from splitfem._spaces.distributed import DistributedTensorSpace, MeshSpace

        self.space = (
            DistributedTensorSpace(TensorSpace(mesh, degree), comm)
            if isinstance(mesh, TensorMesh)
            else MeshSpace(mesh, degree, comm)
        )
        self.work = Work()
        self.method: str = "mfn" if settings.method == "auto" else settings.method
        self._settings, self._resources = settings, resources
        self._set_options()

    def _set_options(self) -> None:
        from petsc4py import PETSc

        options = PETSc.Options(_PREFIX)
        for name, value in self._settings.petsc_options.items():
            if options.hasName(name):
                self._resources.callback(options.setValue, name, options.getString(name))
            else:
                self._resources.callback(options.delValue, name)
            options.setValue(name, value)

        def warn_of_unused(error_type: type | None, *_: object) -> None:
            for name in () if error_type else self._settings.petsc_options:
                if not PETSc.Options().used(_PREFIX + name):
                    warnings.warn(f"no solver read the option -{_PREFIX}{name}", stacklevel=1)

        self._resources.push(warn_of_unused)

    def pencil(
        self, part: str, operator: Operator, fixed: FixedRows, capacity: int, lumped: bool = False
    ) -> Any:
        from splitfem._pencils.dolfinx_assembly import assemble
        from splitfem._pencils.petsc import PetscPencil

        settings = self._settings
        pencil = PetscPencil(
            assemble(self.space, operator),
            fixed,
            dimension=self.space.dimension,
            lumped=lumped,
            prefix=f"{_PREFIX}{part}_",
            iterative_tolerance=settings.tolerance / 100 if settings.iterative else None,
            capacity=capacity,
            work=self.work,
        )
        self._resources.callback(pencil.destroy)
        return pencil

    def flow(self, part: str, operator: Operator, fixed: FixedRows) -> Flow:
        from splitfem._flows.mfn import MfnFlow

        settings, krylov = self._settings, self.method == "mfn"
        pencil = self.pencil(part, operator, fixed, capacity(settings, krylov=krylov))
        if not krylov:
            return RationalFlow(pencil)
        flow = MfnFlow(pencil, dimension=settings.krylov_dimension, tolerance=settings.tolerance)
        self._resources.callback(flow.destroy)
        flow.configure()
        return flow


type Backend = LocalBackend | PetscBackend


def capacity(settings: Flows, *, krylov: bool) -> int:
    return settings.max_factorisations or (_KEPT_FOR_KRYLOV if krylov else _KEPT_FOR_STAGES)
