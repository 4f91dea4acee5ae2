"""A pencil of distributed PETSc matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from splitfem._arrays import Array
from splitfem._errors import SolverError
from splitfem._pencils.pencil import Factorisations, FixedRows, Work
from splitfem._runtime.stack import petsc_errors

# By dimension: up to this size PETSc's own LU is faster than MUMPS, whose calls have a fixed cost.
_SMALL = {1: 10**7, 2: 150_000, 3: 30_000}


class PetscPencil:
    """Owns M and A. `destroy` must run before their mesh goes, or PETSc loses its communicator."""

    def __init__(
        self,
        matrices: tuple[PETSc.Mat, PETSc.Mat],
        fixed: FixedRows,
        *,
        dimension: int,
        lumped: bool,
        prefix: str,
        iterative_tolerance: float | None,
        capacity: int,
        work: Work,
    ) -> None:
        self.M, self.A = matrices
        self.prefix, self.work = prefix, work
        self._iterative_tolerance = iterative_tolerance
        self._small = self.M.comm.size == 1 and self.M.size[0] <= _SMALL[dimension]
        self.factorisations = Factorisations[PETSc.KSP](capacity, work, lambda ksp: ksp.destroy())
        self._input, self._output = self.M.createVecs()
        if lumped:
            self.M.getRowSum(self._output)
            self.M.zeroEntries()
            self.M.setDiagonal(self._output)
        self._fix_rows(fixed)

    def _fix_rows(self, fixed: FixedRows) -> None:
        for matrix, diagonal in ((self.M, 1.0), (self.A, -fixed.rates)):
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRowsLocal(fixed.nodes.astype(PETSc.IntType), 0.0)
            self._output.set(0.0)
            self._output.array[fixed.nodes] = diagonal
            matrix.setDiagonal(self._output, PETSc.InsertMode.ADD_VALUES)

    def mass(self, values: Array) -> Array:
        return self._apply(self.M.mult, values)

    def stiffness(self, values: Array) -> Array:
        return self._apply(self.A.mult, values)

    def resolvent(self, shift: complex) -> Callable[[Array], Array]:
        return lambda values: self._apply(lambda b, x: self.solve(shift, b, x), values)

    def solve(self, shift: complex, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with petsc_errors(f"solving with {self.prefix}ksp"):
            ksp = self.factorisations.get(shift, self._factorise)
            ksp.solve(b, x)
        self.work.linear_solves += 1
        if (reason := ksp.getConvergedReason()) < 0:
            names = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items()}
            raise SolverError(f"the linear solver {self.prefix}ksp failed: {names.get(reason)}")

    def holding(self, shift: float) -> Callable[[Array, Array], Array]:
        """Solves in which some nodes are held. Each has another matrix, so none is kept."""

        def solve(b: Array, held: Array) -> Array:
            self.factorisations.get(shift, lambda shift: self._factorise(shift, held))
            values = self.resolvent(shift)(b)
            self.factorisations.clear()
            return values

        return solve

    def destroy(self) -> None:
        self.factorisations.clear()
        for owned in (self._input, self._output, self.M, self.A):
            owned.destroy()

    def _apply(self, action: Callable[[Any, Any], None], values: Array) -> Array:
        self._input.array[:] = values
        action(self._input, self._output)
        return np.array(self._output.array_r)

    def _factorise(self, shift: complex, held: Array | None = None) -> PETSc.KSP:
        shifted = self.M.copy()
        shifted.axpy(-shift, self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if held is not None:
            rows = shifted.owner_range[0] + np.flatnonzero(held)
            shifted.zeroRows(rows.astype(PETSc.IntType), 1.0)
        ksp = PETSc.KSP().create(self.M.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(shifted)
        shifted.destroy()  # The solver keeps its own reference.
        if self._iterative_tolerance is not None:
            ksp.setType("gmres")
            ksp.setGMRESRestart(60)
            ksp.setTolerances(rtol=self._iterative_tolerance, max_it=2000)
            ksp.pc.setType("asm")
        else:
            ksp.setType("preonly")
            ksp.pc.setType("lu")
            ksp.pc.setFactorSolverType("petsc" if self._small else "mumps")
        ksp.setFromOptions()
        return ksp
