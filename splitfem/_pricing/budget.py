"""What a level would cost, and whether the limits allow it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from splitfem._pricing.solver import Solver


@dataclass(frozen=True)
class Demand:
    """The size of one solve. Its figures are rough: they are good to a factor of about two."""

    cells: Sequence[int]
    degree: int
    steps: int
    separable: bool

    @property
    def unknowns(self) -> int:
        return math.prod(count * self.degree + 1 for count in self.cells)

    @property
    def work(self) -> float:
        """Proportional to the running time."""
        cheap = self.separable or len(self.cells) == 1
        return self.steps * self.unknowns ** (1.2 if cheap else 1.3 + 0.1 * len(self.cells))

    def gigabytes(self, *, petsc: bool = False) -> float:
        dimension, cells, n = len(self.cells), math.prod(self.cells), self.unknowns
        projection = 30 * cells * (self.degree + 3) ** dimension * (self.degree + 1)
        if self.separable and not petsc:
            return projection / 1e9
        matrices = 32 * cells * (self.degree + 1) ** (2 * dimension)
        factors = 150 * n * (n ** (1 / 3) if dimension == 3 else math.log2(n) / 3)
        return max(projection, (matrices + factors) * (2.5 if petsc else 1.0) + 1000 * n) / 1e9

    def excess(self, solver: Solver, *, petsc: bool = False, ranks: int = 1) -> str | None:
        """The limit that this solve would pass, in words."""
        memory = self.gigabytes(petsc=petsc) / ranks
        limits = [
            (self.unknowns, solver.max_unknowns, "max_unknowns"),
            (self.steps, solver.max_steps, "max_steps"),
            (memory, solver.max_memory, "max_memory"),
        ]
        for needed, limit, name in limits:
            if needed > limit:
                return (
                    f"{self.unknowns:,} unknowns and {self.steps:,} step(s), with an estimated "
                    f"{memory:.3g} GB of memory, exceed {name} = {limit:,} "
                    f"(--{name.replace('_', '-')} raises it)"
                )
        return None
