"""The flags and the output of `python -m splitfem.cir2`."""

import json
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._cli import runner
from splitfem._cli.cir2 import studies
from splitfem._cli.cir2.case import Case
from splitfem._cli.runner import count, finite, non_negative, positive
from splitfem._core.errors import InputError
from splitfem._core.runtime.launcher import require_own_launcher
from splitfem._core.runtime.parallel import together
from splitfem._core.runtime.storage import replacing, require_writable_file
from splitfem._core.runtime.versions import library_versions
from splitfem._core.time.schemes import UNSPLIT, scheme_names
from splitfem._fem.driver.checkpoint import Checkpoint
from splitfem._fem.driver.settings import FLOW_METHODS, TRANSPORTS, Flows
from splitfem._fem.meshes.files import read_mesh
from splitfem._fem.meshes.tensor import TensorMesh

VERSION = 1

_REPORT = """\
CIR2 bond: {dofs:,} unknowns of degree {degree}, {steps} × {scheme}, {flows} flows
  price               {price:.10f}
  closed form         {exact:.10f}
  weighted error      {weighted_error:.2e}
  error on x + y ≤ 1  {pointwise_error:.2e}
  seconds             {seconds:.2f}
  ranks               {ranks}"""
_ESTIMATE = "\n  error estimate      {error_estimate:.2e}"
# With a tolerance the paper's set-up is only the start, so the quickest way to it is the default.
_SCHEME_TO_A_TOLERANCE, _FLOWS_TO_A_TOLERANCE = "complex6", "auto"


def main() -> None:
    arguments, petsc_options = runner.take_petsc_options(sys.argv[1:])
    flags = _parser().parse_args(arguments)
    _refuse_conflicts(flags, petsc_options)
    require_own_launcher()
    case = _case(flags, petsc_options)
    folder = flags.output or (Path() if flags.study else None)
    if folder is not None:
        with together(MPI.COMM_WORLD):
            if runner.is_first_rank():
                require_writable_file(_result_file(folder, flags), "argument --output")
    if flags.study:
        _study(case, flags, folder)
    else:
        _single_run(case, flags)


def _parser() -> runner.Parser:
    parser = runner.Parser(
        prog="python -m splitfem.cir2",
        description="Price the zero-coupon bond of the two-factor CIR model and compare it with "
        "the closed form. The defaults are the set-up of Dörsek and Hansen's paper.",
        epilog="PETSc and SLEPc options take the prefix -splitfem_drift_, -splitfem_diffusion_ or "
        "-splitfem_unsplit_, as in -splitfem_drift_mfn_ncv 30.",
    )

    # Flags default to None, which tells one that was given from one that was left out.
    def setting(group: Any, name: str, meaning: str, **how: Any) -> None:
        default = " ".join(map(str, np.atleast_1d(getattr(Case, name))))
        group.add_argument(f"--{name}", help=f"{meaning} (default: {default})", **how)

    pair = {"nargs": 2, "metavar": ("X", "Y")}
    model = parser.add_argument_group("model")
    setting(model, "kappa", "reversion speeds", type=finite, **pair)
    setting(model, "theta", "long-run means", type=finite, **pair)
    setting(model, "sigma", "volatilities", type=non_negative, **pair)
    setting(model, "epsilon", "a factor on both volatilities", type=non_negative)
    setting(model, "r0", "the factors today", type=non_negative, **pair)
    setting(model, "maturity", "in years", type=positive)

    grid = parser.add_argument_group("discretisation")
    setting(grid, "steps", "time steps", type=count)
    setting(grid, "scheme", "the splitting", choices=scheme_names())
    setting(grid, "degree", "of the elements", type=count)
    setting(grid, "cells", "along each axis", type=count)
    setting(grid, "cutoff", "where each axis ends", type=positive)
    grid.add_argument(
        "--tolerance",
        type=positive,
        metavar="ERROR",
        help="refine all of these until the price is this accurate; by default with the scheme "
        f"{_SCHEME_TO_A_TOLERANCE} and the flows {_FLOWS_TO_A_TOLERANCE}",
    )
    grid.add_argument("--mesh", metavar="FILE", help="a .toml, .msh or .xdmf mesh instead")

    flows = parser.add_argument_group("flows")
    flows.add_argument("--flows", choices=FLOW_METHODS, help=f"(default: {Flows.method})")
    flows.add_argument(
        "--transport",
        nargs="+",
        choices=TRANSPORTS,
        help=f"the drift flow (default: {Flows.transport}); the convergence study takes several",
    )
    flows.add_argument(
        "--krylov-dimension",
        type=count,
        metavar="N",
        help=f"MFN's restart length (default: {Flows.krylov_dimension}; the paper uses 30)",
    )
    flows.add_argument("--iterative", action="store_true", help="GMRES in place of sparse LU")

    output = parser.add_argument_group("output")
    output.add_argument(
        "--study", choices=["convergence", "truncation"], help="write a figure and its CSV file"
    )
    output.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="for a study's files, or a run's result.json and ParaView files",
    )
    output.add_argument("--json", action="store_true", help="print one JSON object")
    output.add_argument("--checkpoint", type=Path, metavar="FILE", help="save the progress here")
    output.add_argument(
        "--checkpoint-every",
        type=non_negative,
        metavar="SECONDS",
        help=f"(default: {Checkpoint.every:g})",
    )
    output.add_argument("--resume", action="store_true", help="continue from the checkpoint")
    return parser


def _refuse_conflicts(flags: Namespace, petsc_options: dict[str, Any]) -> None:
    def refuse(reason: str, *names: str) -> None:
        for name in names:
            if (value := getattr(flags, name)) is not None and value is not False:
                raise InputError(f"argument --{name.replace('_', '-')}: {reason}")

    if flags.mesh is not None:
        refuse("not allowed with --mesh", "cells", "cutoff")
    if flags.study:
        refuse("not allowed with --study", "checkpoint", "tolerance")
    if flags.tolerance is not None:
        refuse("not allowed with --tolerance", "checkpoint")
    if flags.study == "truncation":
        refuse("the truncation study makes its own meshes", "mesh")
    if flags.study != "convergence" and len(flags.transport or ()) > 1:
        refuse("several need --study convergence", "transport")
    if flags.scheme == UNSPLIT:
        refuse("the scheme unsplit has no drift flow", "transport")
    if flags.checkpoint is None:
        refuse("needs --checkpoint FILE", "resume", "checkpoint_every")
    if flags.flows not in (None, "mfn"):
        refuse("needs --flows mfn", "krylov_dimension")
    if flags.flows in ("tensor", "condensed"):
        refuse("needs --flows mfn or --flows rational", "iterative")
        if petsc_options:
            refuse(f"{flags.flows} flows take no PETSc options", "flows")


def _case(flags: Namespace, petsc_options: dict[str, Any]) -> Case:
    if flags.tolerance is not None:
        flags.scheme = flags.scheme or _SCHEME_TO_A_TOLERANCE
        flags.flows = flags.flows or ("mfn" if flags.krylov_dimension else _FLOWS_TO_A_TOLERANCE)
    flows = Flows(
        method=flags.flows or Flows.method,
        transport=flags.transport[0] if flags.transport else Flows.transport,
        krylov_dimension=flags.krylov_dimension or Flows.krylov_dimension,
        iterative=flags.iterative,
        petsc_options=petsc_options,
    )
    given = {
        field.name: tuple(value) if isinstance(value, list) else value
        for field in fields(Case)
        if (value := getattr(flags, field.name)) is not None
    }
    mesh = None if flags.mesh is None else _mesh(flags.mesh, flows)
    case = Case(**given | {"flows": flows, "mesh": mesh})
    if any(kappa * theta < 0 for kappa, theta in zip(case.kappa, case.theta, strict=True)):
        raise InputError("arguments --kappa and --theta: a square-root factor needs κθ ≥ 0")
    if mesh is None and max(case.r0) > case.cutoff:
        raise InputError(f"argument --r0: {max(case.r0):g} lies beyond --cutoff {case.cutoff:g}")
    return case


def _mesh(path: str, flows: Flows) -> Any:
    try:
        mesh = read_mesh(path)
    except InputError as error:
        raise InputError(f"argument --mesh: {error}") from error
    if isinstance(mesh, TensorMesh):
        dimension, lowest = len(mesh.axes), min(edges[0] for edges in mesh.axes)
    elif flows.method in ("tensor", "condensed"):
        raise InputError(f"argument --flows: {flows.method} flows need a .toml mesh")
    else:
        dimension = mesh.topology.dim
        lowest = mesh.comm.allreduce(mesh.geometry.x.min(initial=0.0), MPI.MIN)
    if dimension != 2 or lowest < -1e-12:
        raise InputError(f"argument --mesh: {path} must be two-dimensional, with x ≥ 0 and y ≥ 0")
    return mesh


def _single_run(case: Case, flags: Namespace) -> None:
    checkpoint = None
    if flags.checkpoint is not None:
        every = Checkpoint.every if flags.checkpoint_every is None else flags.checkpoint_every
        checkpoint = Checkpoint(flags.checkpoint, every=every, resume=flags.resume)
        if flags.resume and not flags.checkpoint.exists():
            runner.note(f"note: {flags.checkpoint} does not exist, so the run starts afresh")
    with runner.progress_bar("cir2") as progress:
        solution = case.solve(progress, checkpoint)
    result = case.measure(solution)
    report = _REPORT + _ESTIMATE * (case.tolerance is not None)
    runner.say(json.dumps(result) if flags.json else report.format(**result))
    if flags.output is not None:
        with together(MPI.COMM_WORLD):
            if runner.is_first_rank():
                _write_result(flags.output, case, flags, result)
        solution.write(flags.output / "solution.pvd")
        runner.note(f"wrote result.json and solution.pvd in {flags.output}")
    if solution.converged is False:
        sys.exit(runner.NOT_CONVERGED)


def _study(case: Case, flags: Namespace, folder: Any) -> None:
    if flags.study == "truncation":
        study = studies.truncation(case)
    else:
        rivals = list(dict.fromkeys(flags.transport or ()))
        epsilons = studies.VANISHING if len(rivals) > 1 else studies.EPSILONS
        study = studies.convergence(
            case,
            epsilons if flags.epsilon is None else [flags.epsilon],
            flags.steps or studies.MOST_STEPS,
            rivals if len(rivals) > 1 else (),
        )
    result = {"study": study.name, "rows": study.rows}
    runner.say(json.dumps(result) if flags.json else study.table())
    if runner.is_first_rank():
        files = [_write_result(folder, case, flags, result), *study.write(folder)]
        runner.note(f"wrote {', '.join(map(str, files))}")


def _result_file(folder: Path, flags: Namespace) -> Path:
    return folder / f"{flags.study or 'result'}.json"


def _write_result(folder: Path, case: Case, flags: Namespace, result: dict[str, Any]) -> Path:
    """The result with all that it came from. A study's rows say which settings they vary."""
    model = ("kappa", "theta", "sigma", "epsilon", "r0", "maturity")
    grid = ("steps", "scheme", "degree", *(("cells", "cutoff") if flags.mesh is None else ()))
    discretisation = {name: getattr(case, name) for name in grid}
    discretisation |= {} if flags.mesh is None else {"mesh": flags.mesh}
    discretisation |= {} if case.tolerance is None else {"tolerance": case.tolerance}
    discretisation["flows"] = {k: v for k, v in vars(case.flows).items() if v is not None}
    document = {
        "format_version": VERSION,
        "inputs": {name: getattr(case, name) for name in model},
        "discretisation": discretisation,
        "libraries": library_versions(),
        "result": result,
    }
    with replacing(path := _result_file(folder, flags)) as file:
        file.write(json.dumps(document, indent=1).encode() + b"\n")
    return path
