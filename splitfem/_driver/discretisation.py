"""A problem on a space: its constraints, its split and its flows."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._driver.backends import Backend, LocalBackend, PetscBackend, capacity
from splitfem._driver.constraints import Constraints, MovingBoundaryFlow
from splitfem._driver.problem import Problem
from splitfem._driver.settings import Flows
from splitfem._driver.stages import DIFFUSION, DRIFT
from splitfem._equation import expressions
from splitfem._equation.events import Update
from splitfem._equation.operators import Operator, Transport, Vector
from splitfem._equation.sde import apply, dynamics, vector
from splitfem._equation.split import drift_velocity
from splitfem._errors import InputError
from splitfem._flows.flow import Flow
from splitfem._flows.midpoint import MidpointFlow
from splitfem._flows.obstacle import ObstacleFlow
from splitfem._flows.rational import RationalFlow
from splitfem._meshes.tensor import TensorMesh
from splitfem._pencils.kronecker import separates
from splitfem._pencils.pencil import FixedRows
from splitfem._spaces.tensor import TensorSpace
from splitfem._time.grids import Steps, require_count
from splitfem._time.schemes import UNSPLIT, Scheme

# Dense exponentials cost the cube of an axis's length. Alone, an axis is a cheap band instead.
_LONGEST_DENSE_AXIS = {1: 60, 2: 700, 3: 2000}


@dataclass(frozen=True, kw_only=True)
class Numerics:
    """How a problem is solved. No scheme means unsplit; `substeps` divide steps at an obstacle."""

    mesh: Any
    degree: int
    steps: Steps
    scheme: Scheme | None
    flows: Flows = field(default_factory=Flows)
    substeps: int = 1
    comm: MPI.Comm


class Discretisation:
    def __init__(
        self,
        problem: Problem,
        numerics: Numerics,
        resources: ExitStack,
        *,
        transposed: bool = False,
    ) -> None:
        require_count(numerics.degree, "degree")
        self._problem, self._numerics, self._transposed = problem, numerics, transposed
        self.backend = _backend(numerics, resources, transposed)
        self.space = self.backend.space
        self.constraints = Constraints(problem.boundaries, self.space)
        self._over_time = dynamics(problem.sde, self.space.dimension).generator
        self.generator = self._over_time.at(0.0)
        self.velocity = self._velocity()
        self.moving = self.constraints.moves(self.velocity)
        self.operators: dict[str, Operator] = {DIFFUSION: self.generator}
        if numerics.scheme is not None:
            transport = Transport(self.velocity)
            self.operators = {
                DRIFT: transport if numerics.flows.stabilise else transport.unstabilised(),
                DIFFUSION: self.generator.without(self.velocity),
            }
        if isinstance(self.backend, LocalBackend):
            self.backend.method = self._local_method(self.backend.space)
        real = numerics.scheme is None or not np.iscomplexobj(numerics.scheme.diffusion)
        self.dtype = self.backend.dtype if real else complex

    def flows(self) -> Mapping[str, Flow]:
        """Assemble the flow of each part."""
        return {part: self._flow(part, operator) for part, operator in self.operators.items()}

    def represent(self, update: Update, later: Array | None, time: float) -> Array:
        """The payoff, or the value just before an event, with its boundary values in place."""
        values = self.space.represent(update, later)
        if self.constraints:
            nodes = self.constraints.nodes
            self.space.impose(values, nodes, self.constraints.values(time, values[nodes]))
        return values

    def _velocity(self) -> Vector:
        dimension = self.space.dimension
        if self._numerics.scheme is None:
            return (expressions.ZERO,) * dimension
        if self._problem.split is not None:
            return vector(
                apply(self._problem.split, expressions.state(dimension)), dimension, "split"
            )
        samples = self.space.boundary_samples(self.constraints.nodes)
        return drift_velocity(dynamics(self._problem.sde, dimension), samples)

    def _local_method(self, space: TensorSpace) -> str:
        wanted = self._numerics.flows.method
        affordable = max(space.shape) <= _LONGEST_DENSE_AXIS[space.dimension]
        if wanted == "condensed" or (wanted == "auto" and not affordable):
            return "condensed"
        if self._separates(space):
            return "tensor"
        if wanted == "tensor":
            raise InputError(
                "tensor flows need independent factors, a discount rate that is a sum over them, "
                "absorbing whole faces as the only fixed boundaries, and no early exercise"
            )
        return "condensed"

    def _separates(self, space: TensorSpace) -> bool:
        if self.moving or self._problem.obstacle is not None or self._over_time.depends_on_time:
            return False
        if space.dimension == 1:
            return True
        if self.constraints and not (
            self.constraints.homogeneous and space.fills_faces(self.constraints.nodes)
        ):
            return False
        return all(separates(space, operator) for operator in self.operators.values())

    def _flow(self, part: str, operator: Operator) -> Flow:
        backend, settings = self.backend, self._numerics.flows
        name = UNSPLIT if self._numerics.scheme is None else part
        rows = self.constraints.rows(self.generator.discount)
        if part == DRIFT:
            rows = FixedRows() if self.moving else self.constraints.rows()
        if own := settings.drift if part == DRIFT else settings.diffusion:
            if self.moving and part == DIFFUSION:
                raise InputError("your own diffusion flow cannot follow boundary values that vary")
            pencil = backend.pencil(name, operator, rows, capacity(settings, krylov=False))
            return own(pencil, self.space.nodes)
        if part == DIFFUSION and self.moving:
            pencil = backend.pencil(name, operator, rows, capacity(settings, krylov=False))
            return MovingBoundaryFlow(RationalFlow(pencil), self.constraints, self.velocity)
        if self._problem.obstacle is not None:
            obstacle = self._problem.obstacle.value(self.space.nodes, None)[0].copy()
            obstacle[rows.nodes[rows.rates == 0]] = -np.inf
            pencil = backend.pencil(name, operator, rows, 1, lumped=True)
            return ObstacleFlow(
                pencil,
                obstacle,
                substeps=self._numerics.substeps,
                slack=settings.tolerance,
                comm=self.space.comm,
            )
        if self._over_time.depends_on_time:
            return MidpointFlow(
                lambda time: backend.flow(name, self._over_time.at(time), rows),
                transposed=self._transposed,
            )
        return backend.flow(name, operator, rows)


def _backend(numerics: Numerics, resources: ExitStack, transposed: bool) -> Backend:
    mesh, settings = numerics.mesh, numerics.flows
    wants_petsc = (
        settings.method in ("mfn", "rational") or settings.iterative or settings.petsc_options
    )
    if isinstance(mesh, TensorMesh) and not wants_petsc:
        return LocalBackend(TensorSpace(mesh, numerics.degree), settings, transposed=transposed)
    if settings.method in ("tensor", "condensed"):
        raise InputError(f"{settings.method} flows need a TensorMesh")
    return PetscBackend(mesh, numerics.degree, settings, numerics.comm, resources)
