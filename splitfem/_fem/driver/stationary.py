"""Problems without a maturity: L u + f = 0, its adjoint, and the invariant law, Lᵀp = 0.

Nothing is split, since there is no time. Cut-offs reflect, because an elliptic equation needs a
condition on all of its boundary.

u is unique and finite if the process is sure to be stopped or discounted away. That holds if its
mean discounted lifetime w, which solves L w + 1 = 0 and vanishes where it stops, is finite and
positive.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError, SolverError
from splitfem._core.runtime.parallel import on_any_rank
from splitfem._fem.driver.discretisation import Discretisation
from splitfem._fem.driver.forward import Start
from splitfem._fem.driver.outcome import Collector, Solved, Watching
from splitfem._fem.driver.problem import Numerics, Problem
from splitfem._fem.driver.run import on_discretisation
from splitfem._fem.driver.settings import Flows
from splitfem._fem.equation.expressions import is_zero
from splitfem._fem.splitting.stages import DIFFUSION

# In units of the shortest time in which a cell changes: a lifetime beyond this is infinite, as far
# as double precision can tell. The invariant law is sought with implicit steps of the second
# length.
_FOREVER, _LONG_STEP = 1e13, 1e10
# A lifetime may dip below zero by this share of its largest value, as beside a layer.
_UNDERSHOOT = 0.5
# Two laws are the same if this much mass lies between them.
_SETTLED, _SAME_LAW, _MOST_STEPS = 1e-11, 1e-6, 60

_NOT_UNIQUE = "the problem has no unique finite solution without a maturity: "


def run_stationary(problem: Problem, numerics: Numerics) -> Solved:
    return _on_pencil(problem, numerics, _values)


def run_occupation(problem: Problem, numerics: Numerics, start: Start) -> Solved:
    """The adjoint: the density of the discounted time that the process spends at each state."""

    def occupation(setup: Discretisation, resources: ExitStack) -> Array:
        space, fixed = cast(Any, setup.space), setup.constraints.nodes
        M, A = _matrices(setup, resources)
        mass = setup.backend.pencil("mass", [M.copy(), A.copy()], fixed, 1, resources)
        weights = _inverse(setup, M, A, resources)(start(space))
        weights[fixed] = 0.0
        return space.with_moments(mass.mass(weights).real, fixed)

    return _on_pencil(problem, replace(numerics, adjoint=True), occupation)


def run_invariant(problem: Problem, numerics: Numerics) -> Solved:
    return _on_pencil(problem, replace(numerics, adjoint=True), _invariant_density)


def _on_pencil(
    problem: Problem, numerics: Numerics, find: Callable[[Discretisation, ExitStack], Array]
) -> Solved:
    given = numerics.flows
    flows = Flows(
        iterative=given.iterative, petsc_options=given.petsc_options, tolerance=given.tolerance
    )
    numerics = replace(numerics, scheme=None, flows=flows, reflect_at_cut_offs=True)

    def work(setup: Discretisation) -> Solved:
        with ExitStack() as resources:
            values = find(setup, resources)
        outcome = Collector(setup, Watching(), setup.layers.restored).outcome(values, None, 0.0)
        outcome.solution.statistics = replace(outcome.solution.statistics, steps=0)
        return outcome._replace(samples={0.0: values})

    return on_discretisation(replace(problem, maturity=1.0), numerics, np.array([1.0, 0.0]), work)


def _matrices(setup: Discretisation, resources: ExitStack) -> Any:
    backend, fixed = setup.backend, setup.constraints.nodes
    matrices = backend.assemble(setup.operators[DIFFUSION], fixed, setup.walls, by_axis=False)
    return backend.keep(matrices, resources)


def _fastest_rate(M: Any, A: Any) -> float:
    """That at which the value at any one node changes."""
    masses, rates = M.getDiagonal(), A.getDiagonal()
    mine = np.abs(rates.array_r / masses.array_r).max(initial=0)
    masses.destroy()
    rates.destroy()
    return float(M.comm.tompi4py().allreduce(mine, MPI.MAX)) or 1.0


def _inverse(
    setup: Discretisation, M: Any, A: Any, resources: ExitStack
) -> Callable[[Array], Array]:
    """Solves with −A, whose fixed rows are those of the identity: the pencil without its mass."""
    pencil = setup.backend.pencil(
        "stationary", [M.duplicate(), A.copy()], setup.constraints.nodes, 1, resources
    )
    return pencil.resolvent(1.0)


def _values(setup: Discretisation, resources: ExitStack) -> Array:
    constraints, comm = setup.constraints, setup.space.comm
    if not constraints and is_zero(setup.generator.discount):
        raise InputError(
            f"{_NOT_UNIQUE}nothing stops the process or discounts it. Give it a discount rate, or "
            "an Absorbing or Dirichlet boundary that it can reach"
        )
    M, A = _matrices(setup, resources)
    inverse, rate = _inverse(setup, M, A, resources), _fastest_rate(M, A)
    mass = setup.backend.pencil("mass", [M, A], constraints.nodes, 1, resources).mass

    def solved(source: Array, boundary: Array | float) -> Array:
        load = mass(source)
        load[constraints.nodes] = boundary
        return inverse(load).real

    ones = np.ones(setup.space.nodes.shape[1])
    try:
        lifetime = solved(ones, 0.0)
    except SolverError as error:
        if "pivot is zero" not in str(error):
            raise
        lifetime = np.inf * ones
    extremes = comm.allgather([lifetime.max(initial=0), -lifetime.min(initial=0)])
    longest, below = np.max(extremes, axis=0)
    if not max(longest, below) * rate < _FOREVER:
        raise InputError(
            f"{_NOT_UNIQUE}from some states the process is never stopped or discounted, or so "
            "late that double precision cannot tell"
        )
    if below > _UNDERSHOOT * longest:
        raise InputError(
            f"{_NOT_UNIQUE}its mean discounted lifetime comes out negative. Either a discount rate "
            "below zero outweighs the stopping, or the process is trapped for so long that this "
            "mesh cannot resolve its escape"
        )
    source = 0 * ones if setup.source is None else setup.source.at(0.0)
    return setup.layers.restored(solved(source, constraints.values(0.0)), 0.0)


def _invariant_density(setup: Discretisation, resources: ExitStack) -> Array:
    """By long implicit Euler steps from two different laws, which must end as the same."""
    space = cast(Any, setup.space)
    if setup.constraints or not is_zero(setup.generator.discount):
        raise InputError("a process that is absorbed or discounted has no invariant law")
    if on_any_rank(space.comm, setup.cut_offs.any()):
        raise InputError(
            "the process can leave the mesh, so it has no invariant law there; "
            "give the boundary `Reflecting()`, far enough out"
        )
    M, A = _matrices(setup, resources)
    length, fixed = _LONG_STEP / _fastest_rate(M, A), setup.constraints.nodes
    pencil = setup.backend.pencil("stationary", [M, A], fixed, 1, resources)

    def total(values: Array) -> float:
        return float(space.comm.allreduce(values.sum()))

    def settled(density: Array) -> Array:
        masses = pencil.mass(density).real
        for _ in range(_MOST_STEPS):
            before, masses = (
                masses / total(masses),
                pencil.mass(pencil.resolvent(length)(masses)).real,
            )
            if total(np.abs((masses := masses / total(masses)) - before)) <= _SETTLED:
                break
        return masses

    shares = (space.nodes - space.spokes.lower) / (space.spokes.upper - space.spokes.lower)
    # The tilt is oblique, so that no symmetry of the problem hides a second law.
    tilt = np.exp(np.array([2.0, 1.3, 0.7])[: space.dimension] @ shares)
    one, other = settled(np.ones(len(tilt))), settled(tilt)
    if not total(np.abs(one - other)) <= _SAME_LAW:
        raise InputError(
            "the process has no unique invariant law: where it ends up depends on where it starts, "
            "at least for as long as double precision can follow it"
        )
    return space.with_moments(one, fixed)
