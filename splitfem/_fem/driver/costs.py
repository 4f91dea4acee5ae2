"""Predict the time and the memory of the flows, choose among them, and refuse what cannot fit.

The constants were fitted to `python -m benchmarks.scale` on one core. Only their ratios decide a
choice. Memory is predicted a little low, so that no run is refused that would have fitted.
"""

import math
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import SolverError
from splitfem._core.runtime.memory import available_memory
from splitfem._core.time.schemes import Scheme
from splitfem._fem.driver.problem import Numerics, Problem
from splitfem._fem.driver.settings import (
    LOCAL_METHODS,
    TOLERANCE,
    FlowMethod,
    Flows,
    TransportMethod,
)
from splitfem._fem.equation.derivatives import partial
from splitfem._fem.equation.expressions import axes_of, is_zero, tabulate
from splitfem._fem.equation.operators import Generator
from splitfem._fem.equation.sde import dynamics
from splitfem._fem.equation.timing import Timing
from splitfem._fem.flows.dense import LONGEST_DENSE_AXIS
from splitfem._fem.flows.flow import FEW_STAGES
from splitfem._fem.meshes.tensor import TensorMesh

# The flows may add this share of (step / maturity)^order, the size of a scheme's error before its
# constant, and never more than the second number. Rounding sets the floor of one stage.
_SHARE_OF_SCHEME, _LOOSEST, _TIGHTEST = 1e-2, 1e-6, 1e-12

# Seconds: to start PETSc; for an entry of a sparse product or solve; for a dense operation; to
# follow and locate one path; and of Python's time in one product or solve.
_START, _ENTRY, _FLOP, _PATH, _CALL = 0.5, 2.5e-9, 2e-10, 5e-6, 3e-5

# Bytes: of an entry of a complex PETSc matrix; and for each unknown in vectors, mesh and survey.
_ENTRY_BYTES, _UNKNOWN_BYTES = 20, 250

# The solves of a Krylov exponential, and the iterations that all its relaxed solves take at least.
_SOLVES, _ITERATIONS = 13, 20

# So many cells along each axis of a tensor mesh are looked at for the stiffness.
_SAMPLES = 24

# A stage is short if the drift crosses fewer cells in it than this.
_SHORT = 2.0

# For such stages SUPG is worth twice the time of characteristics, and so many seconds more.
_PATIENCE = 60.0


class Prediction(NamedTuple):
    """The wall time, and the memory of each rank."""

    seconds: float
    bytes: float


def stage_tolerance(scheme: Scheme | None, steps: int) -> float:
    """The error allowed in one flow, so that all of them together stay below the scheme's own."""
    if scheme is None:
        return TOLERANCE
    in_all = min(_SHARE_OF_SCHEME * steps ** -float(scheme.order or scheme.highest_order), _LOOSEST)
    return max(in_all / (steps * len(scheme.drift)), _TIGHTEST)


@dataclass(frozen=True, kw_only=True)
class Workload:
    """What the cost of a solve depends on. It is known before anything of the mesh's size is made.

    Attributes:
        shape: The nodes along each axis of a tensor mesh, and else None.
        stiffness: The diffusion's largest eigenvalue times a stage.
        courant: The most cells that the drift crosses in a stage.
        mixed: Whether the diffusion has mixed derivatives along the cells' axes.
        separable: Whether tensor flows may apply.
    """

    dimension: int
    degree: int
    unknowns: float
    shape: tuple[int, ...] | None
    simplices: bool
    stages: int
    split: bool
    stiffness: float
    courant: float
    mixed: bool
    separable: bool
    diffusion_varies: bool
    drift_varies: bool
    ranks: int

    def predict(self, flows: Flows) -> Prediction:
        local = flows.method in LOCAL_METHODS
        parts = [self._flow(flows, self.stiffness, self.diffusion_varies, collocated=True)]
        if self.split:
            parts.append(self._drift(flows))
        seconds, memory = np.sum(parts, axis=0) + np.array([0, _UNKNOWN_BYTES * self.unknowns])
        ranks = 1 if local else self.ranks
        return Prediction(seconds / ranks + (0 if local else _START), memory / ranks)

    @property
    def _row(self) -> float:
        """The entries in a mean row of a Galerkin matrix."""
        d, p = self.dimension, self.degree
        return (p + 2) ** d * ((1.0, 0.7, 0.38)[d - 1] if self.simplices else 1.0)

    def _drift(self, flows: Flows) -> Prediction:
        n, d, p, stages = self.unknowns, self.dimension, self.degree, self.stages
        if flows.transport == "characteristics" and flows.method == "tensor":
            return Prediction(_FLOP * stages * n * sum(self.shape or ()), 0)  # In closed form.
        if flows.transport == "characteristics":
            weights = math.comb(p + d, d) if self.simplices else d * (p + 1)
            tracing = _PATH * n * (stages if self.drift_varies else 1)
            return Prediction(tracing + stages * _ENTRY * n * (p + 1) ** d, 12 * weights * n)
        if flows.transport == "dg":
            products = stages * (_SOLVES + p * p * self.courant)
            return Prediction(products * (_CALL + 2 * _ENTRY * n * self._row), 8 * self._row * n)
        return self._flow(flows, (p * self.courant) ** 2, self.drift_varies, collocated=False)

    def _flow(
        self, flows: Flows, stiffness: float, varies: bool, *, collocated: bool
    ) -> Prediction:
        n, d, p, stages, method = (
            self.unknowns,
            self.dimension,
            self.degree,
            self.stages,
            flows.method,
        )
        setups, entries = stages if varies else 1, self._row * n
        if method == "tensor" and self.shape is not None:
            factors = 100 * setups * sum(length**3 for length in self.shape)
            return Prediction(_FLOP * (factors + stages * n * sum(self.shape)), 0)
        if method == "polynomial" and collocated and (d == 1 or not self.simplices):
            row = 1 + d * (p + 1) + self.mixed * math.comb(d, 2) * (p + 1) ** 2
            products = stages * (_SOLVES + 4 * math.sqrt(stiffness)) + 40 * setups
            return Prediction(products * (_CALL + _ENTRY * row * n), _ENTRY_BYTES * row * n)
        assembly = setups * entries * _ENTRY * 20 * d
        if method == "polynomial" or flows.iterative:
            products = 2 * stages * (_ITERATIONS + 3 * math.sqrt(stiffness))
            products *= 1 if method == "polynomial" else 3  # MFN solves in full each time.
            seconds = assembly + products * (_CALL + _ENTRY * entries)
            return Prediction(seconds, 3 * _ENTRY_BYTES * entries)
        # The fill of nested dissection, and the cube of its first separator.
        fill = max(entries, n * (0, 5.5 * math.log2(n), 26 * n ** (1 / 3))[d - 1])
        factorising = setups * _FLOP * (40 * n ** (3 * (d - 1) / d) + 100 * fill)
        solves = stages * _SOLVES * (_CALL + _ENTRY * (fill + entries))
        if method == "condensed":
            return Prediction(assembly / 2 + factorising + solves / 2, 16 * (fill + 2 * entries))
        factors = 5 if method == "rational" else 1
        return Prediction(
            assembly + factors * factorising + solves, 16 * factors * fill + _ENTRY_BYTES * entries
        )


def workload(problem: Problem, numerics: Numerics, times: Array) -> Workload:
    mesh, p, comm, scheme = numerics.mesh, numerics.degree, numerics.comm, numerics.scheme
    shape, simplices = None, False
    if isinstance(mesh, TensorMesh):
        d, shape = len(mesh.axes), tuple(p * (len(edges) - 1) + 1 for edges in mesh.axes)
        unknowns, (centres, widths) = float(math.prod(shape)), _tensor_cells(mesh)
    else:
        d, simplices = mesh.topology.dim, mesh.ufl_cell().is_simplex
        cells = mesh.topology.index_map(d).size_global
        unknowns = max(cells * p**d / (math.factorial(d) if simplices else 1), 2.0)
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :d]
        centres, widths = corners.mean(axis=1).T, np.ptp(corners, axis=1).T
    generator = dynamics(problem.sde, d).generator
    stages = (len(times) - 1) * (1 if scheme is None else len(scheme.drift))
    with np.errstate(all="ignore"):
        found = tabulate([generator.variances, generator.drift], centres, t=problem.maturity / 2)
        rates = np.abs(found) / [widths**2, widths]
    rates = np.where(np.isfinite(rates), rates, 0.0).sum(axis=1).max(axis=1, initial=0)
    rates = rates if shape else np.max(comm.allgather(rates), axis=0)
    diffusing, moving = rates * problem.maturity / stages
    mixed = any(not is_zero(generator.covariance[i][j]) for i in range(d) for j in range(i))
    short = shape is not None and max(shape) <= LONGEST_DENSE_AXIS[d]
    return Workload(
        dimension=d,
        degree=p,
        unknowns=unknowns,
        shape=shape,
        simplices=simplices,
        stages=stages,
        split=scheme is not None,
        # A spectral element's largest eigenvalue is about half of (p (p + 1))² / h².
        stiffness=diffusing * (p * (p + 1)) ** 2 / 4 + (scheme is None) * (p * p * moving) ** 2,
        courant=moving,
        mixed=mixed or shape is None,
        separable=short and not mixed and problem.source is None and _separates(generator),
        diffusion_varies=bool(generator.timing),
        drift_varies=bool(Timing(generator.drift, d)),
        ranks=comm.size,
    )


def choose(work: Workload, asked: Flows, comm: MPI.Comm) -> Flows:
    """The fastest flows that fit, among those that `asked` leaves open."""
    candidates = _candidates(work, asked)
    # Ranks that will each work alone need not wait for each other, nor even all call `solve`.
    local = [work.predict(each).seconds for each in candidates if each.method in LOCAL_METHODS]
    alone = len(local) == len(candidates) or min(local, default=math.inf) < _START
    room = available_memory(MPI.COMM_SELF if alone else comm)

    def fastest(candidates: list[Flows]) -> Flows | None:
        fitting = [each for each in candidates if work.predict(each).bytes <= room]
        return min(fitting, key=lambda each: work.predict(each).seconds, default=None)

    if chosen := fastest(candidates):
        return chosen
    needed = min(work.predict(each).bytes for each in candidates)
    message = (
        f"this solve of {work.unknowns:,.0f} unknowns needs about {needed / 1e9:.3g} GB on each "
        f"rank, and {room / 1e9:.3g} GB is free. "
    )
    others = _candidates(work, Flows(method="auto", transport="auto"))
    if other := fastest(others):
        transport = f" --transport {other.transport}" * work.split
        raise SolverError(
            f"{message}With `--flows {other.method}{transport}`, or the same as `method` and "
            f"`transport` of Flows, it needs {work.predict(other).bytes / 1e9:.2g} GB"
        )
    leanest = min(others, key=lambda each: work.predict(each).bytes)
    raise SolverError(
        f"{message}Even `--flows {leanest.method} --transport {leanest.transport}` needs "
        f"{work.predict(leanest).bytes / 1e9:.3g} GB; use ranks on more hosts, or a coarser mesh"
    )


def too_short_for_paths(work: Workload, flows: Flows, comm: MPI.Comm) -> bool:
    """Whether the stages are so many and so short that SUPG should take them, if it can be had."""
    if flows.transport != "characteristics" or work.stages <= FEW_STAGES or work.courant >= _SHORT:
        return False
    paths, supg = work.predict(flows), work.predict(replace(flows, transport="supg"))
    room = available_memory(MPI.COMM_SELF if flows.method in LOCAL_METHODS else comm)
    return supg.bytes <= room and supg.seconds <= 2 * paths.seconds + _PATIENCE


def _candidates(work: Workload, asked: Flows) -> list[Flows]:
    methods: list[FlowMethod] = [asked.method]
    if asked.method == "auto":
        if asked.iterative or asked.petsc_options:  # They are meant for MFN's solvers.
            methods = ["mfn"]
        elif work.shape is None:
            methods = ["mfn", "polynomial"]
        else:
            methods = ["tensor" if work.separable else "condensed"]
            methods += ["mfn", "polynomial"] if find_spec("dolfinx") else []
    transports: list[TransportMethod] = [asked.transport]
    if asked.transport == "auto":
        transports = ["characteristics", "supg"]
    return [replace(asked, method=m, transport=t) for m in methods for t in transports]


def _tensor_cells(mesh: TensorMesh) -> tuple[Array, Array]:
    """The centres and the widths of some cells, among them the narrowest."""
    found: list[Any] = [[], []]
    for edges in mesh.axes:
        widths = np.diff(edges)
        some = np.append(np.linspace(0, len(widths) - 1, _SAMPLES).astype(int), widths.argmin())
        found[0].append(np.asarray(edges)[some] + widths[some] / 2)
        found[1].append(widths[some])
    centres, widths = (np.reshape(np.meshgrid(*each), (len(each), -1)) for each in found)
    return centres, widths


def _separates(generator: Generator) -> bool:
    return all(
        axes_of(formula) <= {axis}
        for axis, drift in enumerate(generator.drift)
        for formula in (drift, generator.covariance[axis][axis], partial(generator.discount, axis))
    )
