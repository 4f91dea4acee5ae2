"""One axis of a mesh, at every refinement level: hp-refinement in one dimension.

Edges are equidistributed: each cell holds an equal share of ∫ dx / size(x), where size(x) is the
smallest that any zone asks for at x. Each further level then

- raises the degree by two, or past the highest degree adds cells;
- moves the cut-offs outward, so that the levels' differences show the truncation error too;
- adds geometrically graded cells at an end where the solution is singular.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from splitfem._core.arrays import Array, apportion
from splitfem._grid.kernels.compiled import Line, count_cells

# Two degrees, since the results of neighbouring ones agree by chance too often.
_DEGREES_PER_LEVEL = 2
# Past the highest degree, cells multiply by this with each level.
_SPLIT = 1.6
# The cell at a singular end is divided at this share of itself: once at level 1, and twice more at
# each further one.
_LAYER = 0.3
# With each level, the part of the axis beyond this share of the way to a cut-off is lengthened by
# the second share.
_STRETCH_BEYOND, _STRETCH = 0.7, 0.25
# A preferred edge that would leave less than this share of a cell is given up. With `slivers`, a
# tenth of that is allowed. A required one is given up only if it repeats another.
_SLIVER, _THIN_SLIVER, _SAME_PLACE = 0.3, 0.03, 1e-9
# A stretch between two given edges gets no further cell for less than this share of one.
_SPARE = 0.25


class Zone(NamedTuple):
    """Cells of `size` between two points. Outside, it grows by `growth` times the distance."""

    lower: float
    upper: float
    size: float
    growth: float = 0.7


@dataclass
class Axis:
    """Args:
    largest: No cell is wider.
    required_edges, preferred_edges: Points that must be edges, and points that should be, in
        order of importance. Between two of them the cells are equidistributed.
    stretch_from: For each end that is a cut-off, the nearest point of the central path.
    bounded: Whether the lower and the upper end are natural bounds.
    singular: Whether cells must shrink without limit toward the lower and the upper end.
    degree, highest: The degree at level 0, which rises by two until it reaches or passes
        `highest`. A degree of 1 stays, while the cells are halved, so that the error has an
        expansion in their size.
    fineness: Divides the sizes of the zones.
    most: Limits the number of cells before that.
    most_layers: Limits the graded cells at a singular end.
    slivers: Whether a preferred edge may leave a much thinner cell than usual.
    focus: A further zone, which only the `focused` axis has.
    """

    lower: float
    upper: float
    zones: Sequence[Zone]
    largest: float
    required_edges: Sequence[float]
    preferred_edges: Sequence[float]
    stretch_from: tuple[float | None, float | None]
    bounded: tuple[bool, bool]
    singular: tuple[bool, bool]
    degree: int
    highest: int
    fineness: float
    most: int
    most_layers: int
    slivers: bool = False
    focus: Zone | None = None
    _lines: dict[tuple[int, int | None, int | None], Line] = field(default_factory=dict)

    def __post_init__(self) -> None:
        zones = np.array(self.zones)
        self._x, self._count, _ = count_cells(
            self.lower, self.upper, zones, self.largest, self.most
        )
        wished = [*self.required_edges, *self.preferred_edges]
        stops = {self.lower: 0.0, self.upper: float(self._count[-1])}
        places = np.interp(wished, self._x, self._count).tolist()
        for number, (x, place) in enumerate(zip(wished, places, strict=True)):
            room = min([abs(place - other) for other in stops.values()]) * self.fineness
            if room > (
                _SAME_PLACE
                if number < len(self.required_edges)
                else _THIN_SLIVER
                if self.slivers
                else _SLIVER
            ):
                stops[x] = place
        self._stops, self._places = sorted(stops), sorted(stops.values())
        self._cells = [
            max(math.ceil((b - a) * self.fineness - _SPARE), 1) for a, b in pairwise(self._places)
        ]

    @cached_property
    def focused(self) -> "Axis":
        if self.focus is None:
            return self
        return replace(self, zones=[*self.zones, self.focus], focus=None, _lines={})

    def size(
        self, level: int, degree: int | None = None, cells: int | None = None
    ) -> tuple[int, int]:
        """The cells and the degree, without building anything."""
        own, counts, layers = self._shape(level, degree)
        return max(cells, len(counts)) if cells else sum(counts) + layers * sum(
            self.singular
        ), degree or own

    def line(self, level: int, degree: int | None = None, cells: int | None = None) -> Line:
        """The axis at a level, or with a degree or a count of cells in place of that level's."""
        if (level, degree, cells) not in self._lines:
            own, counts, layers = self._shape(level, degree)
            if cells:
                counts = apportion(np.diff(self._places), max(cells, len(counts))).tolist()
            edges = self._edges(counts, level, 0 if cells else layers)
            self._lines[level, degree, cells] = Line(edges, degree or own)
        return self._lines[level, degree, cells]

    def _shape(self, level: int, degree: int | None) -> tuple[int, list[int], int]:
        """The degree, the cells between given edges, and the graded cells at a singular end."""
        if self.degree == 1:
            return 1, [count << level for count in self._cells], 0
        rises = 0 if degree else min(level, -((self.degree - self.highest) // _DEGREES_PER_LEVEL))
        counts = self._cells
        for _ in range(level - rises):
            counts = [math.ceil(_SPLIT * count) for count in counts]
        return (
            self.degree + _DEGREES_PER_LEVEL * rises,
            counts,
            min(max(level, 2 * level - 1), self.most_layers),
        )

    def _edges(self, counts: Sequence[int], level: int, layers: int) -> Array:
        ends = [0]
        for count in counts:
            ends.append(ends[-1] + count)
        edges = np.interp(
            np.interp(np.arange(ends[-1] + 1), ends, self._places), self._count, self._x
        )
        edges[ends] = self._stops
        for side, (end, centre) in enumerate(
            zip((self.lower, self.upper), self.stretch_from, strict=True)
        ):
            if level and centre is not None:
                # The given edges stay where they are.
                start = centre + _STRETCH_BEYOND * (end - centre)
                start = max(start, self._stops[-2]) if side else min(start, self._stops[1])
                beyond = np.maximum(edges - start, 0) if side else np.minimum(edges - start, 0)
                edges += _STRETCH * level * beyond
        shares = _LAYER ** np.arange(1, layers + 1)
        if layers and self.singular[0]:
            edges = np.concatenate(
                [edges[:1], edges[0] + (edges[1] - edges[0]) * shares[::-1], edges[1:]]
            )
        if layers and self.singular[1]:
            edges = np.concatenate(
                [edges[:-1], edges[-1] - (edges[-1] - edges[-2]) * shares, edges[-1:]]
            )
        return edges
