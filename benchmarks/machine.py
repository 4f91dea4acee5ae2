"""What the figures were measured on."""

import platform
from importlib.metadata import version

import splitfem as sf
from benchmarks.measuring import hardware
from splitfem._grid.kernels import BUILD

if __name__ == "__main__":
    print(
        f"Measured with splitfem {sf.__version__} and its {BUILD} kernels, Python "
        f"{platform.python_version()} and QuantLib {version('QuantLib')}, on {hardware()}."
    )
