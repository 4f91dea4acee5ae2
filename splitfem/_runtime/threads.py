"""One BLAS thread per rank, unless the user has chosen a number."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

_USER_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def default_to_one_thread() -> None:
    """For commands, before NumPy loads: a BLAS that starts no threads also starts faster."""
    if not any(name in os.environ for name in _USER_SETTINGS):
        os.environ.update(dict.fromkeys(_USER_SETTINGS, "1"))


def single_threaded(*, with_petsc: bool = False) -> AbstractContextManager[object]:
    """Ranks already fill the cores, and the dense blocks are too small to gain from threads."""
    if any(name in os.environ for name in _USER_SETTINGS):
        return nullcontext()
    return _controller(with_petsc).limit(limits=1)


@cache
def _controller(with_petsc: bool) -> Any:
    """A controller sees only the libraries loaded before it, and PETSc may bring its own BLAS."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
