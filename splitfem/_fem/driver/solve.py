"""`solve` and `density`: the two Kolmogorov equations of any SDE, on any mesh.

The SDE becomes a generator in UFL (`equation/`), which is split into a drift and a diffusion. Each
is assembled into matrices (`assembly/`) and gets a flow (`flows/`). A scheme composes the two flows
into time steps (`splitting/`), and `driver/run.py` takes those. With a tolerance, `goal/` repeats
all that on finer levels.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.problem.dynamics import Model
from splitfem._core.time.grids import Steps
from splitfem._core.time.schemes import UNSPLIT, Scheme
from splitfem._fem.driver.checkpoint import Checkpoint
from splitfem._fem.driver.outcome import Progress, Watching
from splitfem._fem.driver.problem import Numerics
from splitfem._fem.driver.run import run
from splitfem._fem.driver.settings import FlowMethod, Flows
from splitfem._fem.driver.statement import dimension_of, numerics_of, problem_of
from splitfem._fem.equation.boundaries import Boundary
from splitfem._fem.equation.events import Event
from splitfem._fem.equation.sde import SDE, Coefficient, Formula
from splitfem._fem.goal.questions import Law, Value
from splitfem._fem.goal.refinement import MAX_MEMORY, MAX_SECONDS, Goal, goal_of, refined
from splitfem._fem.output.solution import Solution


def solve(
    sde: SDE | Model,
    payoff: Formula | Any,
    mesh: Any,
    *,
    maturity: float,
    steps: Steps = 8,
    degree: int = 4,
    scheme: str | Scheme = "complex4",
    boundaries: Sequence[Boundary] = (),
    events: Sequence[Event] = (),
    snapshots: Sequence[float] = (),
    source: Coefficient | Any = 0.0,
    split: Coefficient | None = None,
    flows: FlowMethod | Flows = "mfn",
    checkpoint: Checkpoint | None = None,
    progress: Progress | None = None,
    comm: MPI.Comm | None = None,
    tolerance: float | None = None,
    at: ArrayLike | None = None,
    max_seconds: float = MAX_SECONDS,
    max_memory: float = MAX_MEMORY,
    record: Callable[[Solution], Any] | None = None,
) -> Solution:
    """u(x) = E[exp(−∫₀ᵀ discount(X) dt) payoff(X_T) | X₀ = x], from the backward equation.

    Args:
        sde: An SDE, or a model of `price` without jumps, whose variables are the mesh's axes.
        payoff: A UFL formula of the state, a text, a number, or a DOLFINx Function.
        mesh: A TensorMesh or a DOLFINx mesh.
        maturity: `math.inf` gives the stationary problem, in which the payoff is never paid.
        steps: A number of equal steps, `Graded` steps, or the times from 0 to the maturity.
        degree: The polynomial degree of the elements.
        scheme: A Scheme, the name of one, or `unsplit` for the whole generator as one flow.
        boundaries: Where the value is prescribed, or the process reflects.
            Where two meet, the later one counts.
        events: Changes of the value on dates. Steps always end at events, snapshots and
            breakpoints, so there may be more of them than `steps` asks for.
        snapshots: Calendar times for `Solution.at`.
        source: A formula of x, or of (t, x), that is paid per unit of time and discounted alike.
        split: The velocity of the drift flow, in place of the automatic one.
        flows: How the flows are computed.
        checkpoint: Where and how often the solve is saved.
        progress: Called after each step with the steps done and the steps in all. With a
            tolerance it starts again on each level.
        comm: The ranks that share a TensorMesh, all by default. A DOLFINx mesh brings its own.
        tolerance, at: The absolute error wanted at these points. The mesh, the degree and the steps
            are then where refinement starts.
        max_seconds, max_memory: The limits of that refinement, the second in GB on each rank.
        record: Called on the solution after every step. Its results are `Solution.history`.

    Returns:
        The value today, as a function of the state.
    """
    numerics = numerics_of(mesh, degree, steps, scheme, flows, comm)
    problem = problem_of(sde, payoff, mesh, maturity, boundaries, split, events, source)
    goal = goal_of(tolerance, at, mesh, max_seconds, max_memory)
    watching = Watching(snapshots, progress, record)
    if checkpoint is None:
        return _answer(Value(problem), numerics, goal, watching)
    if goal or record or maturity == math.inf:
        raise InputError("a checkpoint needs a maturity, and goes with no `tolerance` or `record`")
    return run(problem, numerics, watching, checkpoint).solution


def density(
    sde: SDE | Model,
    start: ArrayLike | Formula | Any | None,
    mesh: Any,
    *,
    maturity: float,
    steps: Steps = 8,
    degree: int = 4,
    scheme: str | Scheme | None = None,
    boundaries: Sequence[Boundary] = (),
    snapshots: Sequence[float] = (),
    split: Coefficient | None = None,
    flows: FlowMethod | Flows = "mfn",
    progress: Progress | None = None,
    comm: MPI.Comm | None = None,
    tolerance: float | None = None,
    at: ArrayLike | None = None,
    max_seconds: float = MAX_SECONDS,
    max_memory: float = MAX_MEMORY,
    record: Callable[[Solution], Any] | None = None,
) -> Solution:
    """The density of the process at the maturity, from the forward (Fokker–Planck) equation.

    Mass that is discounted, or stopped on an Absorbing or Dirichlet boundary, is gone. The other
    arguments are those of `solve`, but for `events`, `source` and `checkpoint`.

    Args:
        start: A point, or today's density as a formula. None, with the maturity `math.inf`, asks
            for the invariant law.
        scheme: By default `complex4`. With a tolerance it is `unsplit`, because the transpose of
            the drift's upwinding leaves wiggles that only a much finer mesh removes.

    Returns:
        The density at the maturity, as a function of the state.
    """
    scheme = scheme or ("complex4" if tolerance is None else UNSPLIT)
    numerics, d = numerics_of(mesh, degree, steps, scheme, flows, comm), dimension_of(mesh)
    if (start is None) != (maturity == math.inf):
        raise InputError(
            "the invariant law has no start and the maturity math.inf; all others have both"
        )
    point = _as_point(start, d)
    formula = start if point is None and start is not None else 0.0
    problem = problem_of(sde, formula, mesh, maturity, boundaries, split, payoff_time=0.0)
    law = Law(
        problem, None if start is None else problem.payoff if point is None else point[:, None]
    )
    goal = goal_of(tolerance, at, mesh, max_seconds, max_memory)
    return _answer(law, numerics, goal, Watching(snapshots, progress, record))


def _answer(
    question: Value | Law, numerics: Numerics, goal: Goal | None, watching: Watching
) -> Solution:
    if question.problem.maturity == math.inf and (len(watching.snapshots) or watching.record):
        raise InputError("a problem without a maturity has no steps for snapshots or `record`")
    if goal is None:
        return question.solve(numerics, watching).solution
    return refined(question, numerics, goal, watching)


def _as_point(start: Any, dimension: int) -> Array | None:
    """None for a formula. A bare number is a point on a line, and elsewhere a constant density."""
    entries = start if isinstance(start, (list, tuple, np.ndarray)) else [start] * (dimension == 1)
    if not len(
        entries := np.ravel(entries) if isinstance(entries, np.ndarray) else entries
    ) or not all(isinstance(each, Real) for each in entries):
        return None
    if len(entries) != dimension or not np.isfinite(entries).all():
        raise InputError(f"a start needs {dimension} finite coordinate(s), not {start!r}")
    return np.array(entries, dtype=float)
