from collections.abc import Sequence
from typing import Any

from splitfem._core.arrays import Array

BLOCK_LANES: int

def record_types() -> tuple[Any, ...]: ...
def plan_batch(
    terms: Array,
    periods: Array,
    extents: Array,
    deviations: Array,
    cells: Array,
    steps: Array,
    meshes: Array,
    paces: Array,
) -> None: ...
def batch_grid(
    terms: Array, periods: Array, meshes: Array, paces: Array, row: int, level: int, by_step: bool
) -> tuple[Array, Array]: ...
def solve_batch(
    terms: Array,
    periods: Array,
    meshes: Array,
    paces: Array,
    jobs: Array,
    tables: Sequence[Array | None] | None,
    readings: Array,
) -> None: ...
