"""What a march is asked to keep on its way, and what comes of it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.runtime.parallel import on_any_rank
from splitfem._core.time.grids import index_of
from splitfem._core.time.schemes import UNSPLIT
from splitfem._fem.driver.discretisation import Discretisation
from splitfem._fem.output.solution import History, Solution, Statistics
from splitfem._fem.spaces.space import Field, Space

# Told the number of steps done and the number in all.
type Progress = Callable[[int, int], object]

# The shares of the steps after which a refinement looks at the solution. It changes fastest at the
# start, and its adjoint at the end.
_SAMPLED = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1])


@dataclass(frozen=True)
class Watching:
    """`record` is called on the solution after every step. `samples` keeps a few vectors."""

    snapshots: Sequence[float] = ()
    progress: Progress | None = None
    record: Callable[[Solution], Any] | None = None
    samples: bool = False


class Solved(NamedTuple):
    """
    Args:
        samples: Nodal values in `space`, by their calendar time.
        reflects: Whether the cut-offs had to reflect.
        imaginary: The imaginary part at the end, under a complex scheme.
        dropped: The largest imaginary parts that events have dropped before, added up.
    """

    solution: Solution
    space: Space
    samples: dict[float, Array]
    has_cut_offs: bool
    reflects: bool
    imaginary: Field | None = None
    dropped: float = 0.0


class Collector:
    """Gathers the outcome of a march. `finish` makes real nodal values of its vector at a time.

    Attributes:
        shots, taken: The places of the snapshots among the times, and those taken so far.
        pauses: The places at which it needs the solution.
    """

    def __init__(
        self, setup: Discretisation, watching: Watching, finish: Callable[[Array, float], Array]
    ) -> None:
        self._setup, self._record, self._finish = setup, watching.record, finish
        last = len(setup.times) - 1
        self.shots = sorted({index_of(setup.times, moment) for moment in watching.snapshots})
        self.taken: dict[int, Array] = {}
        self._sampled = {round(last * share) for share in _SAMPLED if watching.samples}
        self.pauses = {*self.shots, *self._sampled, *range(last + 1 if self._record else 0)}
        self._samples: dict[float, Array] = {}
        self._history: dict[float, Any] = {}
        self._dropped = 0.0

    def arrive(self, index: int, vector: Array) -> None:
        if index not in self.pauses:
            return
        values = self._finish(vector, moment := float(self._setup.times[index]))
        if index in self.shots:
            self.taken[index] = values
        if index in self._sampled:
            self._samples[moment] = values
        if self._record is not None:
            self._history[moment] = self._record(self._solution(values, moment, self._statistics()))

    def drop_imaginary_part(self, vector: Array) -> Array:
        self._dropped += self._largest(vector.imag)
        return vector.real

    def outcome(self, values: Array, imaginary: Array | None, moment: float) -> Solved:
        setup, scheme = self._setup, self._setup.scheme
        if scheme is None or not np.iscomplexobj(scheme.diffusion):
            imaginary = None
        error = None if imaginary is None else self._dropped + self._largest(imaginary)
        statistics, times = self._statistics(error), setup.times.tolist()
        earlier = {
            times[index]: self._solution(vector, times[index], statistics)
            for index, vector in self.taken.items()
        }
        field = setup.space.field(values)
        solution = Solution(field, statistics, setup.numerics.comm, earlier, moment)
        if self._record is not None:
            solution.history = History(
                *map(np.array, zip(*sorted(self._history.items()), strict=True))
            )
        return Solved(
            solution,
            setup.space,
            self._samples,
            on_any_rank(setup.space.comm, setup.cut_offs.any()),
            setup.numerics.reflect_at_cut_offs,
            setup.space.field(imaginary) if imaginary is not None and self._sampled else None,
            self._dropped,
        )

    def _largest(self, values: Array) -> float:
        return float(self._setup.space.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX))

    def _solution(self, values: Array, moment: float, statistics: Statistics) -> Solution:
        setup = self._setup
        return Solution(setup.space.field(values), statistics, setup.numerics.comm, time=moment)

    def _statistics(self, splitting_error: float | None = None) -> Statistics:
        setup, work = self._setup, self._setup.backend.work
        return Statistics(
            unknowns=setup.space.size,
            degree=setup.space.degree,
            steps=len(setup.times) - 1,
            scheme=UNSPLIT if setup.scheme is None else setup.scheme.name,
            flows=setup.backend.method,
            transport=setup.transport,
            assemblies=work.assemblies,
            factorisations=work.factorisations,
            linear_solves=work.linear_solves,
            ranks=setup.space.comm.size,
            seconds=time.perf_counter() - setup.started,
            splitting_error=splitting_error,
        )
