"""Fixed walls whose boundary layer is too thin for the mesh.

The drift keeps the process away from such a wall, so its values matter only within the layer.
Imposing them would send wiggles through the whole mesh. So the wall reflects during the solve, and
gets its values at the end.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import doubt
from splitfem._core.runtime.parallel import on_any_rank
from splitfem._fem.driver.constraints import Constraints
from splitfem._fem.equation.facets import FellerTest
from splitfem._fem.spaces.space import Space

# A lost layer is reported if it is higher than this share of the solution.
_NOTABLE = 1e-3


class ThinLayers:
    """`facets` marks those whose layer is thin at all their nodes, in all of the `tests`."""

    def __init__(self, space: Space, prescribed: Constraints, tests: Sequence[FellerTest]) -> None:
        self._space, self._prescribed = space, prescribed
        thin = [each.thin(space.degree) & (each.outward < 0) & each.arrives for each in tests]
        self.facets = prescribed.closed & np.all(thin, axis=(0, 2))

    def restored(self, values: Array, time: float) -> Array:
        """The solution from a whole vector. This is collective."""
        space, values = self._space, values.real.copy()
        if not on_any_rank(space.comm, self.facets.any()):
            return values
        marks = np.broadcast_to(self.facets[:, None], space.boundary_facets.points.shape[1:])
        lost = space.touched(marks)[self._prescribed.nodes]
        nodes, data = self._prescribed.nodes[lost], self._prescribed.values(time)[lost]
        jumps = zip(np.abs(data - values[nodes]), space.nodes[:, nodes].T.tolist(), strict=True)
        jump, point = max(space.comm.allgather(max(jumps, default=(0.0, [0.0]))))
        values[nodes] = data
        if jump > _NOTABLE * space.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX):
            doubt(
                f"the solution changes by {jump:.3g} in a boundary layer that is too thin for the "
                f"mesh, as at x = ({', '.join(f'{y:.5g}' for y in point)}). Values in the cells "
                "along it are wrong, and the others do not suffer; to see the layer, grade the "
                "mesh toward it"
            )
        return values
