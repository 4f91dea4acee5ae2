"""A problem on a space and a time grid: its constraints, its split and its flows."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from time import perf_counter

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.runtime.parallel import on_any_rank
from splitfem._core.time.grids import index_of
from splitfem._core.time.schemes import UNSPLIT, Scheme, repeated
from splitfem._fem.assembly.kronecker import separates
from splitfem._fem.driver.constraints import Constraints
from splitfem._fem.driver.costs import stage_tolerance
from splitfem._fem.driver.layers import ThinLayers
from splitfem._fem.driver.problem import Numerics, Problem
from splitfem._fem.driver.settings import LOCAL_METHODS
from splitfem._fem.driver.survey import MeshSurvey
from splitfem._fem.equation import expressions
from splitfem._fem.equation.events import Update
from splitfem._fem.equation.operators import Generator, Operator, Transport, Vector
from splitfem._fem.equation.sde import coefficient, vector
from splitfem._fem.equation.timing import Timing, moments
from splitfem._fem.flows.dense import LONGEST_DENSE_AXIS
from splitfem._fem.meshes.tensor import TensorMesh
from splitfem._fem.spaces.tensor import TensorSpace
from splitfem._fem.splitting.backends import Backend, LocalBackend, PetscBackend
from splitfem._fem.splitting.builder import FlowBuilder
from splitfem._fem.splitting.midpoint import Part, SplitPart
from splitfem._fem.splitting.sources import Forcing, Source
from splitfem._fem.splitting.stages import DIFFUSION, DRIFT, TimeStep, plan
from splitfem._fem.splitting.transport import has_closed_form

# The order of `unsplit` when the coefficients depend on time.
_UNSPLIT_ORDER = 4

# Where in each step the factors of time are sampled to find the few that span them.
_CANDIDATES = (0.0, 0.06, 0.21, 0.39, 0.58, 0.77, 0.93, 1.0)

# The longest named scheme has drift stages of so many lengths, each with its own paths.
_KEPT_PATHS = 8


class Discretisation:
    """`constraints` are those of the step last entered. They change only if the part of the
    boundary that the process can reach does.

    `walls` marks the facets that reflect. Among them are the fixed ones with thin `layers`.
    `crossing` says that the drift flow's velocity crosses a fixed or reflecting boundary.
    """

    def __init__(
        self, problem: Problem, numerics: Numerics, times: Array, resources: ExitStack
    ) -> None:
        self.problem, self.numerics, self.times = problem, numerics, times
        self.started = perf_counter()
        self.backend = _backend(numerics, resources)
        self._owner = resources.enter_context(ExitStack())
        self.space = space = self.backend.space
        self.survey = MeshSurvey(problem, space)
        self.generator = self.survey.dynamics.generator
        self.has_own_flows = bool(numerics.flows.drift or numerics.flows.diffusion)
        spans = [TimeStep(*ends, ()) for ends in pairwise(times.tolist())]
        self._candidates = np.array(
            [s.inside(s.earlier + at * (s.later - s.earlier)) for s in spans for at in _CANDIDATES]
        )
        self._breaks = {index_of(times, time) for time in problem.breakpoints}
        self.source = None
        if problem.source is not None:
            self.source = Source(problem.source, space, self._candidates)

        self.prescribed = Constraints(problem.boundaries, space)
        self._find_cut_offs()
        self.layers = ThinLayers(space, self.prescribed, self.survey.feller_tests)
        self.walls: Array = self.walls | self.layers.facets
        self._by_step = self._constraints_by_step(spans)
        self.constraints = self._by_step[0]
        self._distinct = list(dict.fromkeys(self._by_step))

        self.scheme, self.velocity = self._split()
        self._vet()
        self.crossing = not numerics.flows.drift and self.survey.crosses(
            self.velocity, self._closed
        )
        # The velocity that carries the boundary's values along.
        self._carrying = (expressions.ZERO,) * space.dimension if self.crossing else self.velocity
        self.moving = any(each.moves(self._carrying) for each in self._distinct)
        self.operators = self._operators()
        self.transport = self._transport()
        if self.backend.method == "polynomial" and numerics.flows.tolerance is None:
            self.backend.tolerance = stage_tolerance(self.scheme, len(times) - 1)
        if isinstance(self.backend, LocalBackend):
            self.backend.method = self._local_method(self.backend.space)
        real = self.scheme is None or not np.iscomplexobj(self.scheme.diffusion)
        self.dtype = self.backend.dtype = self.backend.dtype if real else complex
        self._parts: Mapping[str, Part] = {}

    def _operators(self) -> dict[str, Operator]:
        rest = self.generator if self.scheme is None else self.generator.without(self.velocity)
        if self._anywhere(self._closed) and self.survey.needs_upwinding(rest, self.walls):
            rest = replace(rest, upwinded=True)
        if self.scheme is None:
            return {DIFFUSION: rest}
        drift, stabilise = Transport(self.velocity), self.numerics.flows.stabilise
        if stabilise and not self.survey.crosses(self.velocity, self.walls & ~self.layers.facets):
            return {DRIFT: drift, DIFFUSION: rest}
        return {DRIFT: drift.as_generator(upwinded=stabilise), DIFFUSION: rest}

    def _transport(self) -> str | None:
        chosen = self.numerics.flows.transport
        idle = all(map(expressions.is_zero, self.velocity))
        has_drift = not all(map(expressions.is_zero, self.generator.drift))
        if idle and has_drift and self.numerics.asked.transport not in ("supg", "auto"):
            self._tell(f"the diffusion flow has all the drift, so the transport {chosen} is idle")
        if self.scheme is None:
            return None
        if chosen == "dg" and self.crossing:
            self._tell(
                "the drift crosses a wall, which the transport dg cannot; supg takes its place"
            )
            return "supg"
        if self.numerics.too_short_for_paths and self._traces:
            self._give_up_paths("takes them")
            return "supg"
        return chosen

    def _give_up_paths(self, outcome: str) -> None:
        if self.numerics.asked.transport != "auto":
            self._tell(
                "over so many short stages, interpolating along characteristics amplifies "
                f"wiggles, so supg {outcome}; fewer steps keep the characteristics"
            )

    def _tell(self, message: str) -> None:
        warnings.warn(message, stacklevel=1)

    def _anywhere(self, marks: Array) -> bool:
        return on_any_rank(self.space.comm, marks.any())

    def _vet(self) -> None:
        if not self.numerics.is_retry:  # The first attempt has said it all.
            self.survey.vet(self.walls)
        if self.scheme is not None and (self.generator.timing or self.source is not None):
            self.survey.require_finite_at_the_ends()

    def steps(self, pauses: set[int]) -> Iterator[TimeStep]:
        """The solution is whole at the indices `pauses`, and wherever else that is needed."""
        last, asked = len(self.times) - 1, self.numerics.scheme
        changes = (n for n, pair in enumerate(pairwise(self._by_step), 1) if pair[0] is not pair[1])
        pauses = {*range(last + 1)} if self.moving else {*pauses, *self._breaks, *changes, last}
        # In place of a split, pieces as short as its stages keep the rational flow as accurate.
        pieces = len(asked.drift) if asked is not None and self.backend.method == "rational" else 1
        return plan(self.times, self.scheme, pauses, pieces)

    def enter(self, index: int, step: TimeStep, values: Array) -> None:
        """Get ready for the step that ends at `index`."""
        if changed := self._by_step[index - 1] is not self.constraints:
            self._owner.close()
            self.constraints, self._parts = self._by_step[index - 1], {}
        if changed or (self.moving and index - 1 in {0, *self._breaks}):  # Values may have jumped.
            values[:] = self._constrained(values.real.copy(), step.inside(step.later))

    def advance(self, values: Array, step: TimeStep) -> None:
        if not self._parts:
            self._parts = self._new_parts()
        for stage in step.stages[:: -1 if self.numerics.adjoint else 1]:
            self._parts[stage.part].advance(values, step, stage)
        if self.moving:
            nodes = self.constraints.nodes
            values[nodes] = self.constraints.values(step.inside(step.earlier))

    def represent(self, update: Update, later: Array | None, time: float) -> Array:
        """The payoff, or the value just before an event, with its boundary values in place."""
        return self._constrained(self.space.represent(update, later), time)

    def _constrained(self, values: Array, time: float) -> Array:
        if self.constraints:
            nodes = self.constraints.nodes
            self.space.impose(values, nodes, self.constraints.values(time))
        return values

    def _find_cut_offs(self) -> None:
        """Marks on the boundary: the cut-offs, where the process would leave, and the walls."""
        self.walls = self.prescribed.walls
        self.extrapolates = self.cut_offs_may_fail = False
        feller_tests, degree = self.survey.feller_tests, self.space.degree
        free = ~(self.prescribed.closed | self.walls)[:, None]
        self.cut_offs = free & np.any([each.crosses for each in feller_tests], axis=0)
        if self.numerics.reflect_at_cut_offs:
            self.walls = self.walls | self.cut_offs.any(axis=1)
        elif not self.has_own_flows:
            risky = free & np.any(
                [a.crosses & ~a.advection_dominated(degree) for a in feller_tests], axis=0
            )
            self.extrapolates = self._anywhere(self.cut_offs)
            self.cut_offs_may_fail = self._anywhere(risky)

    @property
    def _closed(self) -> Array:
        return np.any([self.walls, *(each.closed for each in self._distinct)], axis=0)

    def _constraints_by_step(self, steps: list[TimeStep]) -> list[Constraints]:
        if not self.prescribed:
            return [self.prescribed] * len(steps)
        found: list[Constraints] = []
        for step in steps:
            if found and not self.generator.timing:
                return found * len(steps)
            arrives = self.survey.feller_test((step.later + step.earlier) / 2).arrives
            latest = Constraints(
                self.problem.boundaries, self.space, arrives & ~self.layers.facets[:, None]
            )
            same = bool(found) and np.array_equal(latest.nodes, found[-1].nodes)
            found.append(found[-1] if self.space.comm.allreduce(same, MPI.LAND) else latest)
        return found

    def _split(self) -> tuple[Scheme | None, Vector]:
        scheme, dimension = self.numerics.scheme, self.space.dimension
        if scheme is not None and self.problem.split is not None:
            return scheme, vector(coefficient(self.problem.split, dimension), dimension, "split")
        if scheme is not None:
            longest = float(-np.diff(self.times).min())
            stages = [] if self.has_own_flows else [longest * b for b in scheme.diffusion]
            if found := self.survey.velocity(self._closed, stages):
                velocity, pieces = found
                return scheme if pieces == 1 else repeated(scheme, pieces), velocity
            self._tell(
                f"the scheme {scheme.name} is set aside for one unsplit flow, "
                "because the diffusion is too weak for complex steps across a resolved layer or a "
                "jump of the diffusion. Take more steps, or give a `split`, to keep it"
            )
        return None, (expressions.ZERO,) * dimension

    def _local_method(self, space: TensorSpace) -> str:
        wanted = self.numerics.flows.method
        affordable = max(space.shape) <= LONGEST_DENSE_AXIS[space.dimension]
        if wanted == "condensed" or (wanted == "auto" and not affordable):
            return "condensed"
        if self._separates(space):
            return "tensor"
        if wanted == "tensor":
            raise InputError(
                "tensor flows need independent factors, a discount rate that is a sum over them, "
                "and boundaries that are whole faces and absorb or reflect"
            )
        return "condensed"

    def _separates(self, space: TensorSpace) -> bool:
        if space.dimension == 1:
            return True
        if any(not (c.homogeneous and space.fills_faces(c.nodes)) for c in self._distinct if c):
            return False
        if any(marks.any() != marks.all() for marks in space.by_face(self.walls).values()):
            return False
        return all(
            separates(space, operator.at(time))
            for part, operator in self.operators.items()
            if part == DIFFUSION
            or self.transport == "supg"
            or (self.transport != "dg" and self._traces)
            for time in self._telling_times(operator)
        )

    def _telling_times(self, operator: Operator) -> list[float]:
        return (
            moments(self.problem.breakpoints, self.problem.maturity) if operator.timing else [0.0]
        )

    @cached_property
    def _traces(self) -> bool:
        """Whether characteristics would have to be traced, for want of a closed form."""
        drift = Transport(self.velocity)
        frozen = [drift.at(time) for time in self._telling_times(drift)]
        return self.crossing or not has_closed_form(self.backend, frozen)

    def _new_parts(self) -> dict[str, Part]:
        builder = FlowBuilder(
            self.backend,
            self.numerics.flows,
            self.constraints.nodes,
            self.walls,
            Forcing(self.source, self.constraints, self._carrying),
            self.crossing,
            self._candidates,
            self._owner,
        )
        if self.scheme is None:
            return {DIFFUSION: self._part(builder, UNSPLIT, None)}
        drift = (
            self._paths(builder) if self.transport == "characteristics" and self._traces else None
        )
        return {
            DRIFT: drift or self._part(builder, DRIFT, self.transport),
            DIFFUSION: self._part(builder, DIFFUSION, None),
        }

    def _part(self, builder: FlowBuilder, name: str, transport: str | None) -> SplitPart:
        operator, asked = (
            self.operators[DRIFT if name == DRIFT else DIFFUSION],
            self.numerics.scheme,
        )
        affine = self._is_affine(operator)
        if name == DRIFT:
            freeze = builder.drift(operator, transport, affine=affine)
        else:
            freeze = builder.diffusion(name, operator, affine=affine)
        order = _UNSPLIT_ORDER if asked is None else asked.highest_order
        return SplitPart(freeze, operator.timing, order, self._owner, adjoint=self.numerics.adjoint)

    def _paths(self, builder: FlowBuilder) -> Part:
        from splitfem._fem.flows.walls import Walls
        from splitfem._fem.splitting.semi_lagrangian import SemiLagrangian

        def eulerian() -> SplitPart:
            self._give_up_paths("has taken the last of them")
            return self._part(builder, DRIFT, "supg")

        stops = self.prescribed.closed
        return SemiLagrangian(
            self.space,
            self.velocity,
            builder.held_by_drift,
            Walls(self.space, stops, self.walls & ~stops) if self.crossing else None,
            builder.forcing if self.crossing else None,
            eulerian,
            tolerance=self.backend.tolerance,
            capacity=self.numerics.flows.max_factorisations or _KEPT_PATHS,
        )

    def _is_affine(self, operator: Operator) -> bool:
        """Whether the matrices are polynomials in the coefficients. They are not where the form
        picks a side of a jump or the part of a drift that points into a wall, or is upwinded."""
        if not (isinstance(operator, Generator) and operator.timing):
            return True
        moves_at_wall = self._anywhere(self.walls) and Timing(operator.drift, self.space.dimension)
        return not (self.survey.rough_diffusion.jumps or moves_at_wall or operator.upwinded)


def _backend(numerics: Numerics, resources: ExitStack) -> Backend:
    mesh, settings = numerics.mesh, numerics.flows
    wants_petsc = (
        settings.method in ("mfn", "rational", "polynomial")
        or settings.iterative
        or settings.petsc_options
    )
    if isinstance(mesh, TensorMesh) and not wants_petsc:
        return LocalBackend(TensorSpace(mesh, numerics.degree), settings)
    if settings.method in LOCAL_METHODS:
        raise InputError(f"{settings.method} flows need a TensorMesh")
    backend = PetscBackend(mesh, numerics.degree, settings, numerics.comm, resources)
    backend.adjoint = numerics.adjoint
    return backend
