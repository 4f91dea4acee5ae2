"""The one thing that pyproject.toml cannot state: how the kernels are compiled."""

import sys
from pathlib import Path

from setuptools import Extension, setup

KERNELS = Path("splitfem/_grid/kernels")
# No flag that ties the result to this processor: a wheel or an image may run on another.
FLAGS = (
    []
    if sys.platform == "win32"
    else ["-O2", "-ftree-vectorize", "-fpeel-loops", "-g0", "-fno-math-errno", "-fno-wrapv"]
)

kernels = Extension(
    "splitfem._grid.kernels.compiled",
    [str(KERNELS / "compiled.pyx")],
    depends=sorted(map(str, KERNELS.rglob("*.pxi"))),
    extra_compile_args=FLAGS,
)
# Setuptools calls Cython only when it compiles, so a source archive is made without that wait.
setup(ext_modules=[kernels], options={"build_ext": {"cython_c_in_temp": True}})
