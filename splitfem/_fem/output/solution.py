"""The result of a solve."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.stack import require_petsc
from splitfem._core.runtime.storage import require_writable_file
from splitfem._fem.equation.expressions import evaluate, require_finite, scalar, state
from splitfem._fem.equation.sde import apply
from splitfem._fem.equation.text import from_text
from splitfem._fem.spaces.space import Field
from splitfem._fem.spaces.tensor import TensorField

type Pointwise = Callable[[Array], ArrayLike]


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """What a solve used and what it cost.

    Args:
        unknowns, degree, steps: The size of the solve.
        scheme, flows, transport: The methods that it took, which `auto` leaves open.
        assemblies, factorisations, linear_solves: How often it did each.
        ranks, seconds: How many ranks shared the work, and how long it took.
        splitting_error: The largest imaginary part that a complex scheme has left at any node. The
            true solution is real, so that estimates the error of the time steps.
    """

    unknowns: int
    degree: int
    steps: int
    scheme: str
    flows: str
    factorisations: int
    linear_solves: int
    ranks: int
    seconds: float
    assemblies: int = 0
    transport: str | None = None
    splitting_error: float | None = None


class History(NamedTuple):
    """What `record` gave at each of the rising `times`."""

    times: Array
    values: Array


class Solution:
    """The value as a function of the state. All ranks make each call and get the same answer.

    Points have the state along their last axis; in one dimension plain numbers will do. A point
    outside the domain raises InputError.

    Attributes:
        error_estimate, converged: With a tolerance, the largest estimate at its points and whether
            that meets it. Otherwise None.
        history: With `record`, its result after every step. Otherwise None.
    """

    def __init__(
        self,
        field: Field,
        statistics: Statistics,
        comm: MPI.Comm,
        snapshots: Mapping[float, "Solution"] | None = None,
        time: float = 0.0,
    ) -> None:
        # Any stands for None, which spares callers a check.
        self.error_estimate: float | Any = None
        self.converged: bool | None = None
        self.history: History | Any = None
        self._time = time
        self._field, self._comm, self._snapshots = field, comm, snapshots or {}
        self.statistics = statistics

    def __call__(self, points: ArrayLike) -> Any:
        """The values at the points."""
        return self._derivative(points, np.zeros(self._field.dimension, dtype=int))[()]

    def gradient(self, points: ArrayLike) -> Array:
        """The first derivatives, along a new last axis."""
        units = np.eye(self._field.dimension, dtype=int)
        return np.stack([self._derivative(points, unit) for unit in units], axis=-1)

    def hessian(self, points: ArrayLike) -> Array:
        """The second derivatives, along two new last axes."""
        units = np.eye(self._field.dimension, dtype=int)
        rows = [[self._derivative(points, one + other) for other in units] for one in units]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def at(self, time: float) -> "Solution":
        """The snapshot at a calendar time, just before any event of that time."""
        for moment, snapshot in self._snapshots.items():
            if abs(moment - time) <= 1e-11 * max(self._snapshots):
                return snapshot
        raise InputError(f"no snapshot at {time}; there are {sorted(self._snapshots)}")

    def integral(self, f: Any = 1.0) -> float:
        """Of the solution times `f` over the domain. That is a UFL formula of the state, a number,
        or a text in x, y and z. Gauss's rule is not cut at its kinks."""
        x = state(self._field.dimension)
        given = (
            from_text(f, dict(zip("xyz", x, strict=False))) if isinstance(f, str) else apply(f, x)
        )
        weight, total = scalar(given, "the factor of an integral"), 0.0
        with together(self._field.comm):
            for points, weights, values in self._field.quadrature():
                factors = evaluate(weight, points)
                require_finite(factors, points, "the factor of an integral")
                total += weights @ (factors * values)
        return float(self._field.comm.allreduce(total))

    def weighted_norm(
        self, weight: Pointwise | None = None, *, reference: Pointwise | None = None
    ) -> float:
        """The largest |u − reference| / weight over the nodes.

        Both are NumPy functions of points with shape (dimension, n). An infinite weight leaves a
        node out. Each rank calls them on its own nodes.
        """
        x, values = self._field.samples()
        with together(self._field.comm):
            difference = values if reference is None else values - np.asarray(reference(x))
            errors = np.abs(difference) / (1.0 if weight is None else np.asarray(weight(x)))
        return float(np.max(self._field.comm.allgather(errors.max(initial=0))))

    @cached_property
    def function(self) -> Any:
        """The solution as a real `dolfinx.fem.Function`, distributed over the ranks."""
        if not isinstance(self._field, TensorField):
            return getattr(self._field, "function")  # noqa: B009  (DOLFINx stays unimported)
        require_petsc()
        from splitfem._fem.spaces.distributed_tensor import DistributedTensorSpace

        space = DistributedTensorSpace(self._field.space, self._comm)
        return space.function(self._field.values.ravel()[space.numbers])

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the solution and its snapshots as a `.pvd` time series for ParaView.

        If that fails, as on a full disk, the error names the cause and older files stay whole.
        """
        path = Path(path)
        with together(self._comm):
            if path.suffix != ".pvd":
                raise InputError(f"ParaView output goes to a .pvd file, not {path}")
            require_writable_file(path, "ParaView output")
        series = {
            moment: one.function for moment, one in {**self._snapshots, self._time: self}.items()
        }
        from splitfem._fem.output.paraview import write_series

        write_series(path, series, self._comm)

    def plot(self, axes: Any = None, *, level: float | None = None) -> Any:
        """Draw on Matplotlib axes, new ones by default, and return their figure.

        In three dimensions this is the slice x[2] = level, by default through the middle.
        """
        from splitfem._fem.output.plots import draw

        return draw(self._field, axes, level)

    def _derivative(self, points: ArrayLike, orders: Array) -> Array:
        x, dimension = np.asarray(points, dtype=float), self._field.dimension
        if dimension == 1 and (x.ndim < 2 or x.shape[-1] != 1):
            x = x[..., None]
        if x.shape[-1:] != (dimension,):
            raise InputError(f"points need {dimension} coordinates each, but have shape {x.shape}")
        values = self._field.evaluate(x.reshape(-1, dimension).T, orders.tolist())
        return values.reshape(x.shape[:-1])
