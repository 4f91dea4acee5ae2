"""The one thing that pyproject.toml cannot state: how the kernels are compiled."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("splitfem/_grid/kernels")
WINDOWS = sys.platform == "win32"
# Peeling unrolls the loops over vector lanes, which keeps those in registers.
FLAGS = (
    []
    if WINDOWS
    else ["-O2", "-ftree-vectorize", "-fpeel-loops", "-g0", "-fno-math-errno", "-fno-wrapv"]
)
# The flags of each build, by the end of its name. A wheel or an image may run on another processor,
# so the build is chosen when it is imported.
BUILDS = {"": []}
if sysconfig.get_platform().endswith(("x86_64", "amd64")):
    BUILDS["_avx2"] = ["/arch:AVX2"] if WINDOWS else ["-mavx2", "-mfma"]


class BuildKernels(build_ext):
    """Translates each source to C once, and compiles that for all builds at the same time."""

    def build_extensions(self) -> None:
        from Cython.Build import cythonize

        for extension in self.extensions:
            source, name = Path(extension.sources[0]), extension.name.rpartition(".")[2]
            (translated,) = cythonize(str(source), build_dir=self.build_temp, quiet=True)
            own = Path(translated.sources[0]).with_name(f"{name}-build.c")
            extension.sources = [str(shutil.copy2(translated.sources[0], own))]
            extension.define_macros = [(f"PyInit_{source.stem}", f"PyInit_{name}")]
        self.parallel = os.cpu_count()
        super().build_extensions()


kernels = [
    Extension(
        f"splitfem._grid.kernels.{source.stem}{ending}",
        [str(source)],
        extra_compile_args=FLAGS + own,
    )
    for source in sorted(KERNELS.glob("*.pyx"))
    for ending, own in BUILDS.items()
]
setup(ext_modules=kernels, cmdclass={"build_ext": BuildKernels})
