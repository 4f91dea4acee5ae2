"""The methods that get from one date to the next: what each can do, and what it costs.

Costs are rough, and good to a factor of about two. They serve to choose a method, and to refuse a
level that would pass a limit.
"""

import math
from collections.abc import Sequence

from splitfem._grid.space.rows import DISCOUNT
from splitfem._grid.steppers.chebyshev import ChebyshevFlow
from splitfem._grid.steppers.correlated import KEPT_STEPS
from splitfem._grid.steppers.flow import FlowProblem, GridFlow
from splitfem._grid.steppers.kronecker import separable_flow
from splitfem._grid.steppers.krylov import KrylovFlow
from splitfem._grid.steppers.splitting import separate_diffusions

# The cells and the degree of each axis.
type GridShape = Sequence[tuple[int, int]]

# Nanoseconds, measured on the benchmarks' machine; only their ratios count. They are those of a
# flop of a factorisation; of a node in an exponential behind it; of a node and an axis in an ADI
# step; and of setting up any of these.
_FLOP, _EXPONENTIAL, _STEP, _SET_UP = 0.1, 350.0, 25.0, 1e5
# The time of a solve grows like this power of its nodes, as caches run out.
_GROWTH = 1.2
# Flops of nested dissection, over nodes^(3 − 3/d); and its factors' entries, over n log₄ n or n^(2
# − 2/d).
_DISSECTION_FLOPS, _DISSECTION_FILL = 35, 15
# Vectors of a Krylov basis, and how much more room PETSc's complex sparse matrices take.
_BASIS, _PETSC_OVERHEAD = 50, 5


def count_nodes(shape: GridShape) -> int:
    return math.prod([cells * degree + 1 for cells, degree in shape])


class Method:
    """
    Attributes:
        name: The value of `flows` that asks for it.
        takes_time_steps: Whether it has an error in time, which halving the steps must remove. Only
            such a method can follow obstacles, income and coefficients that keep changing.
        first_halvings: How often those steps are halved before meshes are compared.
        iterates: Whether its exponentials stop at a tolerance.
        separates: Whether it needs a generator that is a sum over the axes.
        runs_on_subdomains: Whether ranks can share it by domain decomposition.
        factorises: Whether it factorises the whole grid's matrix, which PETSc can do in its place.
    """

    name: str
    takes_time_steps = iterates = separates = runs_on_subdomains = factorises = False
    first_halvings = 1

    def work(self, shape: GridShape) -> float:
        """Proportional to the time of one step, among grids of one dimension."""
        return count_nodes(shape) ** _GROWTH

    def storage(self, shape: GridShape, *, petsc: bool = False) -> float:
        """How many numbers it keeps, besides the values and the coefficients."""
        return 0.0

    def flows(self, parts: Sequence[FlowProblem]) -> list[GridFlow]:
        """For a generator on the whole grid, or for its drift and its diffusion."""
        raise TypeError(f"`{self.name}` has no exponentials on the whole grid")


class Adi(Method):
    name = "lines"
    takes_time_steps = runs_on_subdomains = True

    def storage(self, shape: GridShape, *, petsc: bool = False) -> float:
        """A band matrix for each axis, and the coefficients of two steps."""
        d = len(shape)
        return count_nodes(shape) * (sum([degree + 2 for _, degree in shape]) + (d + 1) * (d + 2))

    def nanoseconds(self, shape: GridShape, steps: float, dates: int) -> float:
        """A price has at least three levels, each with its own set-up on every date."""
        return steps * _STEP * len(shape) * count_nodes(shape) + 3 * _SET_UP * (dates + 3)


class ShiftInvertKrylov(Method):
    name = "condensed"
    iterates = factorises = True

    def work(self, shape: GridShape) -> float:
        """The fill of the factors makes it grow faster with each further axis."""
        return count_nodes(shape) ** (_GROWTH + (0.2 * len(shape) if len(shape) > 1 else 0.0))

    def storage(self, shape: GridShape, *, petsc: bool = False) -> float:
        d, n = len(shape), count_nodes(shape)
        matrices = math.prod([cells * (degree + 1) ** 2 for cells, degree in shape])
        factors = _DISSECTION_FILL * n * (n ** (1 - 2 / d) if d > 2 else math.log2(n) / 2)
        return (matrices + factors) * (_PETSC_OVERHEAD if petsc else 1) + _BASIS * n

    def nanoseconds(self, shape: GridShape, factorisations: int, exponentials: int) -> float:
        d, n = len(shape), count_nodes(shape)
        interiors = math.prod([cells * (degree - 1) * (degree + 1) ** 2 for cells, degree in shape])
        flops = 2 * interiors + _DISSECTION_FLOPS * n ** max(3 - 3 / d, 1)
        solving = exponentials * _EXPONENTIAL * n * max(d / 2, 2 * d - 4)
        return factorisations * (_FLOP * flops + 2 * _SET_UP) + solving

    def flows(self, parts: Sequence[FlowProblem]) -> list[GridFlow]:
        return [KrylovFlow(part) for part in parts]


class Kronecker(Method):
    name = "tensor"
    separates = runs_on_subdomains = True


class Correlated(Method):
    """Kronecker products too, for factors that separate but for their correlation."""

    name = Kronecker.name
    first_halvings = 0  # However long, its steps damp all that a finer mesh adds.

    def __init__(self, *, takes_time_steps: bool) -> None:
        self.takes_time_steps = takes_time_steps

    def work(self, shape: GridShape) -> float:
        """A dense matrix along each axis."""
        return count_nodes(shape) * sum([count_nodes([axis]) for axis in shape])

    def storage(self, shape: GridShape, *, petsc: bool = False) -> float:
        """The factors and the matrices of the steps that it keeps, and any for barriers."""
        step = count_nodes(shape) / 2 + sum([2 * count_nodes([axis]) ** 2 for axis in shape])
        return KEPT_STEPS * step + (KRYLOV.storage(shape) if len(shape) < 3 else 0.0)

    def flows(self, parts: Sequence[FlowProblem]) -> list[GridFlow]:
        """For the states behind a barrier."""
        return (KRYLOV if parts[0].grid.dimension < 3 else CHEBYSHEV).flows(parts)


class Chebyshev(Method):
    name = "products"
    iterates = True

    def work(self, shape: GridShape) -> float:
        """The number of products grows with the nodes along an axis."""
        return count_nodes(shape) ** (1 + 2 / len(shape))

    def flows(self, parts: Sequence[FlowProblem]) -> list[GridFlow]:
        if len(parts) == 2:
            drift, diffusion = parts
            if (by_axis := separate_diffusions(diffusion.grid, diffusion.rows)) is not None:
                # The discount couples the axes, so it goes with the drift.
                drift.rows[DISCOUNT] += diffusion.rows[DISCOUNT]
                return [ChebyshevFlow(drift), separable_flow(diffusion.grid, by_axis)]
        return [ChebyshevFlow(part) for part in parts]


ADI, KRYLOV, KRONECKER, CHEBYSHEV = Adi(), ShiftInvertKrylov(), Kronecker(), Chebyshev()
CORRELATED, CORRELATED_STEPS = Correlated(takes_time_steps=False), Correlated(takes_time_steps=True)
METHODS = {method.name: method for method in (ADI, KRYLOV, KRONECKER, CHEBYSHEV)}
