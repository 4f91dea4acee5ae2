"""Solve one claim on one level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array, Coordinates
from splitfem._claims import Claim
from splitfem._driver.checkpoint import Checkpoint
from splitfem._driver.discretisation import Numerics
from splitfem._driver.march import march
from splitfem._driver.settings import Flows
from splitfem._driver.solution import Solution
from splitfem._driver.transposed import solve_transposed
from splitfem._meshes.tensor import TensorMesh
from splitfem._models.model import Chart
from splitfem._pricing.exercise import ExerciseRegion
from splitfem._pricing.formulation import History, formulate, just_after, obstacle
from splitfem._pricing.levels import Level
from splitfem._pricing.valuation import Valuation
from splitfem._spaces.spline import spline_of
from splitfem._spaces.tensor import TensorField
from splitfem._time.grids import Graded, step_times
from splitfem._time.schemes import UNSPLIT, find_scheme

# Runs of equal substeps at a free boundary, each with one factorisation.
_BLOCKS = 8


@dataclass(frozen=True)
class Meshes:
    """The meshes of a claim, and of the claim that it becomes at a barrier."""

    own: TensorMesh
    knocked_in: TensorMesh | None = None

    @property
    def cells(self) -> list[int]:
        return [len(edges) - 1 for edges in self.own.axes]


@dataclass(frozen=True, kw_only=True)
class Setting:
    """How claims are solved on one level. `checkpoint` gives each solve its own, if any."""

    level: Level
    flows: Flows
    comm: MPI.Comm
    checkpoint: Callable[[], Checkpoint | None]


def mesh_of(chart: Chart, level: Level) -> TensorMesh:
    plans = chart.plans(level.tail)
    cells = (
        np.broadcast_to(level.cells, len(plans)).tolist() if level.cells else [None] * len(plans)
    )
    fineness = [level.fineness, *[level.across] * (len(plans) - 1)]
    axes = zip(plans, fineness, cells, strict=True)
    return TensorMesh(*(plan.edges(fine, level.depth, count) for plan, fine, count in axes))


def value_claim(
    claim: Claim, chart_of: Callable[[Claim], Chart], meshes: Meshes, setting: Setting
) -> Valuation:
    chart, mesh = chart_of(claim), meshes.own
    numerics = _numerics(claim, chart, mesh, setting)
    history = None
    if claim.becomes is not None and meshes.knocked_in is not None:
        history, times = _history(
            claim.becomes, chart_of(claim.becomes), meshes.knocked_in, setting
        )
        numerics = replace(numerics, steps=times, scheme=None)
    problem = formulate(claim, chart, mesh, history)
    solution = march(problem, numerics, checkpoint=setting.checkpoint())
    field = _field(solution)
    gain = obstacle(claim, chart)
    region = None if gain is None else ExerciseRegion(field, gain)

    def derivatives(x: Array, orders: Sequence[Array]) -> Array:
        smoothed = claim.stepped and len(orders) > 1
        slopes = spline_of(field, region) if smoothed else field.evaluate
        return np.array(
            [(slopes if order.any() else field.evaluate)(x, order.tolist()) for order in orders]
        )

    return Valuation(claim, chart, derivatives, solution.statistics, region)


def value_strip(claim: Claim, chart: Chart, mesh: TensorMesh, setting: Setting) -> Valuation:
    """For a claim whose payoff is a family. It is solved when asked, from the point asked about."""
    problem, numerics = formulate(claim, chart, mesh, None), _numerics(claim, chart, mesh, setting)

    def derivatives(x: Array, orders: Sequence[Array]) -> Array:
        values, valuation.statistics = solve_transposed(problem, numerics, x[:, 0], orders)
        return values

    valuation = Valuation(claim, chart, derivatives)
    return valuation


def _numerics(claim: Claim, chart: Chart, mesh: TensorMesh, setting: Setting) -> Numerics:
    level = setting.level
    numerics = Numerics(
        mesh=mesh,
        degree=level.degree,
        steps=chart.pieces if level.scheme == UNSPLIT else Graded(level.steps),
        scheme=find_scheme(level.scheme),
        flows=setting.flows,
        comm=setting.comm,
    )
    if chart.generator.depends_on_time:
        return replace(numerics, scheme=None, steps=level.steps)
    if claim.exercise is None:
        return numerics
    substeps = -(-level.steps // _BLOCKS)
    steps = Graded(-(-level.steps // substeps))
    return replace(numerics, scheme=None, steps=steps, substeps=substeps)


def _field(solution: Solution) -> TensorField:
    assert isinstance(solution._field, TensorField)
    return solution._field


def _history(
    claim: Claim, chart: Chart, mesh: TensorMesh, setting: Setting
) -> tuple[History, Array]:
    """A claim's unknown at all times, linear between its steps, and the times of those steps."""
    problem = formulate(claim, chart, mesh, None)
    dates = [time for time, _ in problem.events]
    after = [just_after(time, claim) for time in dates]
    times = step_times(Graded(setting.level.steps), claim.maturity, dates, after)[::-1]
    numerics = replace(_numerics(claim, chart, mesh, setting), steps=times, substeps=2, scheme=None)
    solution = march(problem, numerics, snapshots=times.tolist(), checkpoint=setting.checkpoint())
    fields = [_field(solution.at(time)) for time in times]
    # The boundary asks again and again at the same points.
    traces: dict[tuple[int, bytes], Array] = {}

    def trace(step: int, x: Coordinates) -> Array:
        inside = [np.clip(y, *edges[[0, -1]]) for y, edges in zip(x, mesh.axes, strict=True)]
        points = np.array(np.broadcast_arrays(*inside))
        if (key := (step, points.tobytes())) not in traces:
            traces[key] = fields[step].evaluate(points, [0] * len(points))
        return traces[key]

    def history(time: float, x: Coordinates) -> Array:
        step = int(np.searchsorted(times[1:-1], time))
        share = (time - times[step]) / (times[step + 1] - times[step])
        return (1 - share) * trace(step, x) + share * trace(step + 1, x)

    return history, times
