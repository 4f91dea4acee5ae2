"""The versions behind a result, found without importing the libraries."""

import hashlib
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from splitfem import __version__

# DOLFINx and PETSc come in one wheel on PyPI, and as separate packages from conda or Spack.
_DISTRIBUTIONS = (
    "numpy",
    "scipy",
    "pydantic",
    "mpi4py",
    "dolfinx-solver-complex",
    "fenics-dolfinx",
    "fenics-basix",
    "fenics-ffcx",
    "fenics-ufl",
    "petsc4py",
    "slepc4py",
)


def library_versions() -> dict[str, str]:
    """Names and versions of splitfem, Python and those of its libraries that are installed."""
    versions = {"splitfem": __version__, "python": platform.python_version()}
    for name in _DISTRIBUTIONS:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def source_digest() -> str:
    """Tells apart two checkouts with the same version number."""
    digest = hashlib.sha256(__version__.encode())
    package = Path(__file__).parents[2]
    for file in sorted(file for end in ("py", "pyx", "pxi") for file in package.rglob(f"*.{end}")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
