"""One discretisation among those of a plan."""

from typing import NamedTuple

from splitfem._core.time.schemes import UNSPLIT


class Level(NamedTuple):
    """One discretisation of a plan. A price compares several.

    Args:
        refinements: The refinement level of each axis, from 0; see `planning/axis.py`.
        halvings: How often the time steps have been halved. With American exercise, the cells of
            the first axis are halved with them.
        krylov: The relative error allowed in an exponential.
        scheme, degree, cells, steps, cutoff: A user's overrides.
        focused: Whether the cells shrink toward today's state, as an exercise boundary is near.
    """

    refinements: tuple[int, ...]
    halvings: int
    krylov: float
    scheme: str = UNSPLIT
    degree: int | None = None
    cells: tuple[int, ...] | None = None
    steps: int | None = None
    cutoff: float | None = None
    focused: bool = False
