"""The flow of an operator whose coefficients depend on time."""

from collections.abc import Callable

from splitfem._arrays import Array
from splitfem._flows.flow import Flow


class MidpointFlow:
    """The exponential midpoint rule, extrapolated to order 4 from one step and two half steps.

    Magnus methods of that order weigh one time negatively, which can make the diffusion run
    backward where it is nearly degenerate. Here each exponential is that of a true generator.
    """

    def __init__(self, frozen_at: Callable[[float], Flow], *, transposed: bool) -> None:
        self._frozen_at, self._transposed = frozen_at, transposed

    def begin_step(self, later: float, earlier: float) -> None:
        self._start, self._end = (earlier, later) if self._transposed else (later, earlier)

    def advance(self, values: Array, time: complex) -> None:
        whole = values.copy()
        for vector, middle, share in ((whole, 0.5, 1.0), (values, 0.25, 0.5), (values, 0.75, 0.5)):
            flow = self._frozen_at(self._start + (self._end - self._start) * middle)
            flow.advance(vector, share * time)
        values += (values - whole) / 3
