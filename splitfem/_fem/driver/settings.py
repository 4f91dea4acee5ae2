"""How the flows are computed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.time.grids import require_count
from splitfem._fem.assembly.pencil import Pencil
from splitfem._fem.flows.flow import Flow

type FlowMethod = Literal["mfn", "rational", "polynomial", "tensor", "condensed", "auto"]
FLOW_METHODS: tuple[FlowMethod, ...] = get_args(FlowMethod.__value__)
# These need a TensorMesh, and every rank does the whole of their work.
LOCAL_METHODS = ("tensor", "condensed")

type TransportMethod = Literal["supg", "dg", "characteristics", "auto"]
TRANSPORTS: tuple[TransportMethod, ...] = get_args(TransportMethod.__value__)

# With a factorisation each further digit costs little, so those flows are as good as exact.
TOLERANCE = 1e-9

# Makes a user's flow from the assembled operator and this rank's nodes, of shape (dimension, n).
type FlowFactory = Callable[[Pencil, Array], Flow]


@dataclass(frozen=True, kw_only=True)
class Flows:
    """Settings of the flows.

    Args:
        method: `mfn` (resolvent Krylov), `rational` (a fixed Padé approximant) and `polynomial`
            (no factorisation) run on distributed PETSc matrices and any mesh. `tensor` (factors
            that separate) and `condensed` (resolvent Krylov with static condensation) need a
            TensorMesh and run whole on each rank. `auto` takes the one that is predicted to be
            fastest, among those that fit in memory.
        transport: The drift flow. `supg` is continuous and takes `method`. `dg` is upwind
            discontinuous Galerkin, without a matrix. `characteristics` follows the drift's paths.
            `auto` takes the one that is predicted to be fastest.
        tolerance: The relative error allowed in one exponential. By default it is 1e-9, and for
            `polynomial` a small share of the error that the scheme can be expected to make.
        krylov_dimension: MFN's restart length. The paper uses 30.
        iterative: Solve by GMRES with Schwarz preconditioning, for systems too large to factorise.
        max_factorisations: How many factorisations each flow keeps; by default 4 for the Krylov
            flows, and 50 for the others.
        stabilise: Whether the drift flow uses SUPG rather than plain Galerkin.
        petsc_options: PETSc and SLEPc options, without the leading `splitfem_` of their prefix.
        drift, diffusion: Your own flow for that part, as a function of the assembled operator and
            the nodes. The manual's page on `solve` has an example.
    """

    method: FlowMethod = "mfn"
    transport: TransportMethod = "supg"
    tolerance: float | None = None
    krylov_dimension: int = 4
    iterative: bool = False
    max_factorisations: int | None = None
    stabilise: bool = True
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    drift: FlowFactory | None = None
    diffusion: FlowFactory | None = None

    def __post_init__(self) -> None:
        if self.method not in FLOW_METHODS:
            raise InputError(
                f"unknown flow method {self.method!r}; choose from {', '.join(FLOW_METHODS)}"
            )
        if self.transport not in TRANSPORTS:
            raise InputError(
                f"unknown transport {self.transport!r}; choose from {', '.join(TRANSPORTS)}"
            )
        if self.transport != "supg" and (self.drift or not self.stabilise):
            raise InputError("`stabilise` and your own drift flow go with the transport `supg`")
        if self.tolerance is None and self.method not in ("polynomial", "auto"):
            object.__setattr__(self, "tolerance", TOLERANCE)
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(f"the flows' tolerance must lie between 0 and 1, not {self.tolerance}")
        require_count(self.krylov_dimension, "krylov_dimension")
        if self.max_factorisations is not None:
            require_count(self.max_factorisations, "max_factorisations")
        if self.method in LOCAL_METHODS and (self.iterative or self.petsc_options):
            raise InputError(f"{self.method} flows do not use PETSc's solvers; choose `mfn`")
