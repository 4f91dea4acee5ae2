"""Boundaries that prescribe the value or reflect. All others are natural or cut-offs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError

# A function that picks boundary points from an array of shape (dimension, n), as in DOLFINx. Or a
# physical group's name or number, MeshTags, (MeshTags, value), or the numbers of facets.
type Where = Callable[[Array], Array] | str | int | Any


def face(axis: int, position: float) -> Callable[[Array], Array]:
    """The part of the boundary on which x[axis] equals position."""

    def on_face(x: Array) -> Array:
        if not -len(x) <= axis < len(x):
            raise InputError(f"a state of dimension {len(x)} has no face on axis {axis}")
        extent = np.abs(x[axis]).max(initial=abs(position))
        return np.abs(x[axis] - position) <= 1e-13 * extent

    return on_face


class Boundary:
    """What a part of the boundary does to the process."""

    where: Where | None


@dataclass(frozen=True)
class Dirichlet(Boundary):
    """u = value(t, x) on the boundary points that `where` picks, or on the whole boundary.

    Args:
        value: A number, or a UFL formula of the calendar time and the state. It applies only where
            the process can arrive.
        where: A `face`, or any function that says which points of an array (dimension, n) are
            meant; the name or number of a Gmsh file's physical group; `MeshTags`, or a pair of
            those and one of their values; or the indices of this rank's facets.
    """

    value: Callable[[Any, Any], Any] | float | str | Any
    where: Where | None = None


@dataclass(frozen=True)
class Absorbing(Boundary):
    """The process is killed, so u = 0. `where` is as for `Dirichlet`."""

    where: Where | None = None


@dataclass(frozen=True)
class Reflecting(Boundary):
    """The process is pushed back along the normal, so ∂u/∂n = 0, on the facets all of whose nodes
    are picked. `where` is as for `Dirichlet`."""

    where: Where | None = None
