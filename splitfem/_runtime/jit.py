"""Compile UFL forms into a cache that many jobs can share."""

import hashlib
import os
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

import dolfinx
import ffcx
import numpy as np
import ufl
from mpi4py import MPI

from splitfem._errors import StackError


def compile_form(form: ufl.Form) -> "dolfinx.fem.forms.CompiledForm":
    """Load the form's kernel, compiling it first if the cache lacks it. Does not communicate.

    Each form has a folder that appears by one rename, so nobody sees a half-written entry.
    """
    key = f"{form.signature()} {ffcx.__version__} {sys.version}"
    entry = _cache_root() / hashlib.sha256(key.encode()).hexdigest()[:24]
    if entry.is_dir():
        return _load_or_build(form, entry)
    _require_compiler()
    entry.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix="building-", dir=entry.parent))
    try:
        compiled = _load_or_build(form, scratch)
        try:
            scratch.rename(entry)
        except OSError:
            if not entry.is_dir():
                raise
        return compiled
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _cache_root() -> Path:
    if chosen := os.environ.get("SPLITFEM_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "splitfem"


def _load_or_build(form: ufl.Form, folder: Path) -> "dolfinx.fem.forms.CompiledForm":
    return dolfinx.fem.compile_form(
        MPI.COMM_SELF, form, {"scalar_type": np.complex128}, {"cache_dir": folder}
    )


def _require_compiler() -> None:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if shutil.which(compiler) is None:
        raise StackError(
            f"forms are compiled on first use, and the C compiler `{compiler}` was not found. "
            "Install one (`apt install gcc`, `dnf install gcc` or `conda install c-compiler`), "
            "or name yours in the CC environment variable."
        )
