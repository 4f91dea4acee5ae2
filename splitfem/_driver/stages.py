"""The sequence of flows that a scheme and a time grid spell out."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import pairwise

from splitfem._arrays import Array
from splitfem._time.schemes import Scheme

DRIFT, DIFFUSION = "drift", "diffusion"


@dataclass(frozen=True)
class Step:
    """The stages from the time `later` down to `earlier`, each a part and a time."""

    later: float
    earlier: float
    stages: list[tuple[str, complex]]


def plan(times: Array, scheme: Scheme | None, pauses: Container[int]) -> Iterator[Step]:
    """The steps between `times`. Only at the indices `pauses` is the vector the solution there.

    Elsewhere a step's last diffusion stage joins the next step's first, which is exact.
    Without a scheme the one flow goes by the name of the diffusion.
    """
    drift, diffusion = ((), (1.0,)) if scheme is None else (scheme.drift, scheme.diffusion)
    carried: complex = 0.0
    for index, (later, earlier) in enumerate(pairwise(times.tolist()), start=1):
        size = later - earlier
        stages = [(DIFFUSION, carried + diffusion[0] * size)]
        for a, b in zip(drift, diffusion[1:], strict=True):
            stages += [(DRIFT, a * size), (DIFFUSION, b * size)]
        carried = stages.pop()[1] if drift and index not in pauses else 0.0
        yield Step(later, earlier, [stage for stage in stages if stage[1] != 0])
