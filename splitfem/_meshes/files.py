"""Read meshes: tensor-mesh descriptions in TOML, XDMF files and Gmsh files."""

import os
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._arrays import Array
from splitfem._errors import InputError
from splitfem._meshes.tensor import TensorMesh, axis
from splitfem._runtime.parallel import together
from splitfem._runtime.stack import require_petsc

FORMAT_VERSION = 1

# meshio's names, highest dimension first, with DOLFINx's name and vertex order.
_CELLS = {
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "triangle": ("triangle", [0, 1, 2]),
    "line": ("interval", [0, 1]),
}


def read_mesh(path: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """Read a `.toml` description as a TensorMesh, or a `.xdmf` or `.msh` file as a DOLFINx mesh."""
    path = Path(path)
    readers = {".toml": _read_description, ".xdmf": _read_xdmf, ".msh": _read_gmsh}
    with together(comm):
        if path.suffix.lower() not in readers:
            raise InputError(f"{path}: a mesh file must end in {', '.join(readers)}")
        if not path.is_file():
            raise InputError(f"{path}: no such file")
    return readers[path.suffix.lower()](path, comm)


def _read_description(path: Path, comm: MPI.Comm) -> TensorMesh:
    try:
        description = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        version, axes = description.pop("version", FORMAT_VERSION), description.pop("axes", None)
        if version != FORMAT_VERSION:
            raise InputError(f"this release reads version {FORMAT_VERSION}, not {version}")
        if axes is None or description:
            raise InputError("a mesh description holds `version` and one `[[axes]]` table per axis")
        return TensorMesh(*(one["edges"] if set(one) == {"edges"} else axis(**one) for one in axes))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: {error}") from error


def _read_xdmf(path: Path, comm: MPI.Comm) -> Any:
    """meshio reads compressed data and flat meshes with three coordinates. DOLFINx reads its own
    files that hold curved cells or several grids."""
    try:
        return _read_by_meshio(path, comm, "XDMF")
    except InputError as error:
        refusal = error
    from xml.etree import ElementTree

    import dolfinx

    try:
        with together(comm):
            try:
                tree = ElementTree.parse(path)
            except ElementTree.ParseError:
                raise refusal from None
            grid, data = tree.find("Domain/Grid"), tree.find("Domain/Grid//DataItem")
            if grid is None or data is None:
                raise InputError(f"{path}: the file holds no grid")
        encodings = dolfinx.io.XDMFFile.Encoding
        encoding = encodings.HDF5 if data.get("Format") == "HDF" else encodings.ASCII
        with dolfinx.io.XDMFFile(comm, path, "r", encoding=encoding) as file:
            return file.read_mesh(name=grid.get("Name", ""))
    except RuntimeError as error:
        raise refusal from error


def _read_gmsh(path: Path, comm: MPI.Comm) -> Any:
    return _read_by_meshio(path, comm, "Gmsh")


def _read_by_meshio(path: Path, comm: MPI.Comm, file_format: str) -> Any:
    require_petsc()
    from splitfem._meshes.dolfinx_meshes import from_arrays

    cell_type, cells, points = "", np.empty(0), np.empty(0)
    with together(comm):
        if comm.rank == 0:
            cell_type, cells, points = _arrays(path, file_format)
    empty = comm.bcast((cell_type, cells[:0], points[:0]))
    return from_arrays(comm, *(empty if comm.rank else (cell_type, cells, points)))


def _arrays(path: Path, file_format: str) -> tuple[str, Array, Array]:
    import meshio

    try:
        mesh = getattr(meshio, file_format.lower()).read(path)
    except Exception as error:  # meshio lets whatever its parsing trips over escape.
        raise InputError(f"{path}: not a readable {file_format} mesh ({error!r})") from error
    dimension = max((block.dim for block in mesh.cells), default=0)
    kinds = {block.type for block in mesh.cells if block.dim == dimension}
    if len(kinds) != 1 or not kinds <= set(_CELLS):
        raise InputError(
            f"{path}: the cells must be of one kind among {', '.join(_CELLS)}, not {sorted(kinds)}"
        )
    if np.ptp(mesh.points[:, dimension:], axis=0).any():
        raise InputError(f"{path}: a {dimension}-D mesh must use the first {dimension} coordinates")
    (kind,) = kinds
    cell_type, order = _CELLS[kind]
    used, cells = np.unique(mesh.cells_dict[kind][:, order], return_inverse=True)
    return cell_type, cells.reshape(-1, len(order)), mesh.points[used, :dimension]
