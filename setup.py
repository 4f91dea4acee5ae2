"""The one thing that pyproject.toml cannot state: how the kernels are compiled."""

import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("splitfem/_kernels")
# No flag that ties the result to this processor: a wheel or an image may run on another.
FLAGS = (
    []
    if sys.platform == "win32"
    else ["-O2", "-ftree-vectorize", "-g0", "-fno-math-errno", "-fno-wrapv"]
)

kernels = Extension(
    "splitfem._kernels.compiled",
    [str(KERNELS / "compiled.pyx")],
    depends=sorted(map(str, KERNELS.glob("*.pxi"))),
    extra_compile_args=FLAGS,
)
setup(ext_modules=cythonize([kernels], build_dir="build"))
