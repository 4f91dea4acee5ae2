"""The stages that a scheme and a time grid spell out; `_core/time/schemes.py` has the product.

Where coefficients depend on the time, only the real drift stages advance the calendar, so none is
ever needed at a complex time; see [non-autonomous splitting] in docs/bibliography.md.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import pairwise

from splitfem._core.arrays import Array
from splitfem._core.time.grids import SAME_TIME
from splitfem._core.time.schemes import Scheme

DRIFT, DIFFUSION = "drift", "diffusion"

# Coefficients are read this share of the calendar time inside a step, so that at a breakpoint each
# step sees its own side. It must exceed the distance at which a grid merges two times.
_INSIDE = 4 * SAME_TIME


@dataclass(frozen=True)
class Stage:
    """One part runs for `duration`, while the calendar goes from `start` down to `end`.

    During a diffusion stage of a split the calendar stands still. `elapsed` is how long that part
    has run before in this step.
    """

    part: str
    duration: complex
    start: float
    end: float
    elapsed: complex


@dataclass(frozen=True)
class TimeStep:
    """The stages from the time `later` down to `earlier`."""

    later: float
    earlier: float
    stages: tuple[Stage, ...]

    def inside(self, time: float) -> float:
        margin = min(_INSIDE * self.later, (self.later - self.earlier) / 2)
        return min(max(time, self.earlier + margin), self.later - margin)

    def clock(self, stage: Stage, share: float) -> float:
        """The calendar time after a share of a stage."""
        return self.inside(stage.start + share * (stage.end - stage.start))


def plan(
    times: Array, scheme: Scheme | None, pauses: Container[int], pieces: int = 1
) -> Iterator[TimeStep]:
    """The steps between `times`. Only at the indices `pauses` is the vector the solution there.

    Elsewhere a step's last diffusion stage joins the next step's first, which is exact. Without a
    scheme the one flow goes by the name of the diffusion, and takes each step in equal `pieces`.
    """
    carried: complex = 0.0
    for index, (later, earlier) in enumerate(pairwise(times.tolist()), start=1):
        size = later - earlier
        if scheme is None:
            starts = [later - size * piece / pieces for piece in range(pieces)]
            spans = pairwise([*starts, earlier])
            stages = [Stage(DIFFUSION, size / pieces, *span, later - span[0]) for span in spans]
            yield TimeStep(later, earlier, tuple(stages))
            continue
        clock, elapsed = later, scheme.diffusion[0] * size
        stages = [Stage(DIFFUSION, carried + elapsed, clock, clock, 0.0)]
        for a, b in zip(scheme.drift, scheme.diffusion[1:], strict=True):
            start, clock = clock, clock - a * size
            stages.append(Stage(DRIFT, a * size, start, clock, later - start))
            stages.append(Stage(DIFFUSION, b * size, clock, clock, elapsed))
            elapsed += b * size
        carried = 0.0 if index in pauses else stages.pop().duration
        yield TimeStep(later, earlier, tuple(stage for stage in stages if stage.duration != 0))
