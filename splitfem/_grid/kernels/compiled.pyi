from collections.abc import Sequence

from splitfem._core.arrays import Array

EXPONENT_CAP: float

class Line:
    degree: int
    cells: int
    size: int
    edges: Array
    nodes: Array
    weights: Array
    def __init__(self, edges: Array, degree: int) -> None: ...
    def functional(self, x: float, order: int) -> Array: ...
    def stencil(self, x: Array) -> tuple[Array, Array]: ...
    def matrices(self) -> Array: ...

class GridGenerator:
    dimension: int
    size: int
    def __init__(self, lines: Sequence[Line], pairs: Sequence[tuple[int, int]]) -> None: ...
    def apply(self, coefficients: Array, u: Array, transposed: bool = ...) -> Array: ...
    def close_ends(
        self,
        coefficients: Array,
        logarithmic: Sequence[bool],
        closed: Sequence[Sequence[bool]] | None = ...,
        growths: bool = ...,
    ) -> None: ...
    def cell_matrices(self, coefficients: Array) -> tuple[Array, Array]: ...

class Dissection:
    size: int
    entries: int
    flops: float
    def __init__(self, cells: Sequence[int], degrees: Sequence[int]) -> None: ...
    def factorise(self, mass: Array, stiffness: Array, shift: complex) -> Array | None: ...
    def solve(self, factors: Array, values: Array, transposed: bool = ...) -> None: ...

class CraigSneyd:
    theta: float
    def __init__(self, generator: GridGenerator, jumps: Array | None = ...) -> None: ...
    def advance(
        self,
        values: Array,
        coefficients: Array,
        steps: Array,
        intensities: Array | None = ...,
        sources: Array | None = ...,
        obstacles: Array | None = ...,
        slack: float = ...,
        held: Array | None = ...,
        given: Array | None = ...,
        record: Array | None = ...,
        damped: bool = ...,
    ) -> None: ...
    def advance_adjoint(
        self,
        adjoints: Array,
        coefficients: Array,
        steps: Array,
        intensities: Array | None = ...,
        stopped: Array | None = ...,
        record: Array | None = ...,
        damped: bool = ...,
    ) -> None: ...

class Segment(Line):
    def __init__(self, whole: Line, first: int, last: int) -> None: ...

class PartitionedGenerator(GridGenerator):
    def __init__(
        self,
        lines: Sequence[Line],
        pairs: Sequence[tuple[int, int]],
        others: Sequence[object],
        deferred_errors: list[BaseException],
    ) -> None: ...

class PartitionedCraigSneyd(CraigSneyd):
    def __init__(self, generator: PartitionedGenerator, jumps: Array | None = ...) -> None: ...

def least_theta(dimension: int, coupling: float) -> float: ...
def evaluate(
    lines: Sequence[Line], values: Array, points: Array, orders: Sequence[int]
) -> Array: ...
def gather(values: Array, grid_lines: Array, starts: Array, weights: Array) -> Array: ...
def scatter(
    values: Array, grid_lines: Array, starts: Array, weights: Array, amounts: Array
) -> None: ...
def find_roots(line: Line, level_sets: Sequence[Array]) -> tuple[Array, Array, bool]: ...
def cut_cells(
    line: Line, grid_lines: int, places: Array, roots: Array, all_cells: bool
) -> tuple[Array, Array, Array, Array, Array]: ...
def exponential(
    tree: Dissection,
    factors: Array,
    values: Array,
    time_over_shift: complex,
    scale: Array,
    tolerance: float,
    expected: int,
    largest: int,
    transposed: bool = ...,
    mass: tuple[Array, Array, Array] | None = ...,
) -> int: ...
def mix_modes(modes: Array, factors: Array, pairs: Sequence[int]) -> None: ...
def banded_product(matrix: Array, values: Array) -> Array: ...
def quantile_paths(
    x: Array,
    drift: Array,
    variance: Array,
    durations: Array,
    start: float,
    quantiles: Array,
    logarithm: bool = ...,
) -> Array: ...
def count_cells(
    lower: float, upper: float, zones: Array, largest: float, most: int
) -> tuple[Array, Array, float]: ...
def add_products(
    generator: GridGenerator, adjoints: Array, values: Array, slots: Array, weights: Array
) -> None: ...
def resolvent_space(
    tree: Dissection, factors: Array, values: Array, scale: Array, size: int, transposed: bool
) -> tuple[Array, Array]: ...
