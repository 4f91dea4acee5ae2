"""What a user may say about how prices are computed."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import Field

from splitfem._core.problem.dynamics import MOST_FACTORS
from splitfem._core.problem.schedule import Schedule
from splitfem._core.time.schemes import UNSPLIT, scheme_names
from splitfem._finance.spec import FOLDED, NUMERIC, Count, Positive, Spec, each, entries, suggestion

# The default tolerance, relative to a contract's size.
DEFAULT_ACCURACY = 1e-5


class Solver(Spec):
    """The tolerance, the limits, and overrides for experts.

    With any of `scheme`, `degree`, `cells`, `steps` and `cutoff`, the price is the one that they
    give, and its error is measured against the automatic solve.
    """

    tolerance: Positive | None = Field(
        default=None,
        description="The absolute error wanted; by default 1e-5 of the contract's size.",
    )
    scheme: Annotated[str, FOLDED] | None = Field(
        default=None, description="A splitting scheme, or `unsplit`."
    )
    flows: Annotated[Literal["auto", "tensor", "condensed", "lines", "products", "mfn"], FOLDED] = (
        Field(
            default="auto",
            description="How to get from date to date. `auto` picks the fastest way.",
        )
    )
    batches: bool = Field(
        default=True, description="Whether one-factor options may be solved in batches."
    )
    iterative: bool = Field(
        default=False, description="GMRES on distributed matrices, in place of a factorisation."
    )
    degree: Annotated[int, Field(ge=1, le=16), NUMERIC] | None = Field(
        default=None, description="Of the elements."
    )
    cells: Annotated[int | Sequence[int], each(Count, MOST_FACTORS)] | None = Field(
        default=None, description="One count, or one for each axis."
    )
    steps: Count | None = Field(default=None, description="Time steps.")
    cutoff: Annotated[float, Field(ge=1e-30, le=0.1), NUMERIC] | None = Field(
        default=None, description="The probability with which paths may reach the mesh's far ends."
    )
    max_unknowns: Count = Field(default=5_000_000, description="Refinement stops short of this.")
    max_steps: Count = Field(default=100_000, description="The same for time steps.")
    max_dates: Count = Field(default=20_000, description="The longest schedule accepted.")
    max_memory: Positive = Field(default=4.0, description="In gigabytes per rank.")
    max_seconds: Positive = Field(default=240.0, description="For each contract.")
    max_threads: Count | None = Field(
        default=None, description="For a batch; by default all cores, or one under MPI."
    )

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.scheme is not None and self.scheme not in scheme_names():
            yield "scheme", f"{self.scheme!r} is unknown; {suggestion(self.scheme, scheme_names())}"
        if self.iterative and self.flows not in ("auto", "mfn"):
            yield "iterative", f"{self.flows} flows have no iterative solver; choose mfn"


def cells_by_axis(solver: Solver) -> tuple[int, ...] | None:
    return None if solver.cells is None else entries(solver.cells)


def wants_petsc(solver: Solver) -> bool:
    return solver.flows == "mfn" or solver.iterative


def tolerance_of(solver: Solver, schedule: Schedule) -> float:
    return solver.tolerance or DEFAULT_ACCURACY * schedule.size


def sets_a_level(solver: Solver) -> bool:
    """Whether the user has chosen a discretisation, in place of the automatic one."""
    sizes = solver.degree, solver.cells, solver.steps, solver.cutoff
    return any(sizes) or solver.scheme not in (None, UNSPLIT)


def has_overrides(solver: Solver) -> bool:
    return sets_a_level(solver) or solver.flows != "auto" or solver.iterative


def has_lowered_limits(solver: Solver) -> bool:
    """Whether a limit on a solve's size lies below its default."""
    limits = ("max_unknowns", "max_steps", "max_memory")
    return any(getattr(solver, key) < Solver.model_fields[key].default for key in limits)


def limits_only(solver: Solver) -> Solver:
    """Without the tolerance and the overrides of a discretisation."""
    return Solver(**{key: value for key, value in solver if key.startswith(("max_", "batches"))})
