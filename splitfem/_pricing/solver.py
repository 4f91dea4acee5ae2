"""What a user may say about how prices are computed."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from splitfem._spec import FOLDED, LISTED, NUMERIC, Count, Positive, Spec, suggestion
from splitfem._time.schemes import scheme_names


class Solver(Spec):
    """The tolerance, the limits, and overrides for experts.

    Args:
        tolerance: The absolute error wanted in a price; by default 1e-5 of the contract's size.
        flows, iterative: As in `Flows`, less `rational`. `auto` picks the fastest path.
        scheme, degree, cells, steps, cutoff: Overrides. The price is then the one they give, and
            its error is measured against the automatic solve. `cells` has one count or one per
            axis; `cutoff` is the probability with which paths may reach the mesh's far ends.
        max_unknowns, max_steps, max_memory, max_seconds: Refinement of a contract stops short of
            these; memory is in gigabytes per rank.
        max_dates: The longest schedule accepted.
    """

    tolerance: Positive | None = None
    scheme: Annotated[str, FOLDED] | None = None
    flows: Annotated[Literal["auto", "tensor", "condensed", "mfn"], FOLDED] = "auto"
    iterative: bool = False
    degree: Annotated[int, Field(ge=1, le=16), NUMERIC] | None = None
    cells: Annotated[tuple[Count, ...], Field(min_length=1, max_length=3), LISTED] | None = None
    steps: Count | None = None
    cutoff: Annotated[float, Field(ge=1e-30, le=0.1), NUMERIC] | None = None
    max_unknowns: Count = 5_000_000
    max_steps: Count = 100_000
    max_dates: Count = 20_000
    max_memory: Positive = 4.0
    max_seconds: Positive = 240.0

    @property
    def _wants_petsc(self) -> bool:
        return self.flows == "mfn" or self.iterative

    @property
    def _tightened(self) -> bool:
        """Whether a limit on a solve's size lies below its default."""
        limits = ("max_unknowns", "max_steps", "max_memory")
        return any(getattr(self, key) < Solver.model_fields[key].default for key in limits)

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self.scheme is not None and self.scheme not in scheme_names():
            yield "scheme", f"{self.scheme!r} is unknown; {suggestion(self.scheme, scheme_names())}"
        if self.iterative and self.flows in ("tensor", "condensed"):
            yield "iterative", f"{self.flows} flows have no iterative solver; choose mfn"
