"""Cell edges from a description of where an axis needs small cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splitfem._arrays import Array
from splitfem._meshes.tensor import apportion, place_edges, running_count, sample_points

# A wide zone of tiny cells would exhaust the budget before refinement could show a need for them.
_MOST_CELLS_IN_A_ZONE = 60


@dataclass(frozen=True)
class Zone:
    """Cells of about `size` between two points. A `singular` zone deepens as the degree rises."""

    lower: float
    upper: float
    size: float
    singular: bool = False


@dataclass(frozen=True)
class AxisPlan:
    """Away from the zones, cells grow by `growth` times the distance, up to `largest`.

    `faces` are wished for in order of importance; one that would leave a sliver is dropped.
    At an end that is `stopped` the process stays; other ends keep their flux.
    """

    lower: float
    upper: float
    zones: Sequence[Zone]
    faces: Sequence[float] = ()
    growth: float = 0.7
    largest: float = math.inf
    stopped: tuple[bool, bool] = (False, False)

    def edges(self, fineness: float, depth: float, cells: int | None = None) -> Array:
        """Sizes are divided by `fineness`, and in singular zones by `depth` as well."""
        lower, upper, size = np.array(
            [
                (
                    zone.lower,
                    zone.upper,
                    max(
                        zone.size / depth if zone.singular else zone.size,
                        (zone.upper - zone.lower) / _MOST_CELLS_IN_A_ZONE,
                        abs(zone.lower) * 1e-9 + (self.upper - self.lower) * 1e-16,
                    ),
                )
                for zone in self.zones
            ]
        ).T[:, :, None]
        ends = np.array([self.lower, self.upper])
        x = sample_points(ends, np.append(lower, upper), np.append(size, size))
        distance = np.maximum(np.maximum(lower - x, x - upper), 0)
        sizes = np.minimum((size + self.growth * distance).min(axis=0), self.largest)
        count = running_count(x, sizes)
        if cells is not None:
            fineness = cells / count[-1]

        stops, places = [self.lower, self.upper], [0.0, count[-1]]
        for face, place in zip(self.faces, np.interp(self.faces, x, count), strict=True):
            room = min(abs(place - other) for other in places) * fineness
            if room > 0.3 and len(stops) <= (cells or math.inf):
                stops.append(face)
                places.append(place)
        shares = np.diff(np.sort(places))
        counts = _counts(shares, fineness) if cells is None else apportion(shares, cells)
        return place_edges(x, count, np.sort(stops), counts.astype(int))


def _counts(shares: Array, fineness: float) -> Array:
    """Rounding comes first, so that a stretch of a single cell is refined like any other."""
    return np.ceil(np.ceil(shares - 0.25).clip(1) * fineness - 1e-9)


def gaussian_reach(tail: float) -> float:
    """How many standard deviations a Brownian path exceeds with a probability below `tail`."""
    return math.sqrt(2 * math.log(1 / tail))
