"""The compiled loops, in the build that suits this processor.

`compiled` and `lanes` run on any processor of their architecture. Where they have also been built
for AVX2 and the processor has that, those builds take their names. NumPy has already asked the
processor, so `NPY_DISABLE_CPU_FEATURES`, which can keep it from AVX2, also selects the baseline.
"""

import sys
from importlib import import_module
from importlib.util import find_spec

import numpy as np


def _has_avx2() -> bool:
    """Newer releases of NumPy name the level x86-64-v3 in place of its single features."""
    features = np.show_config(mode="dicts").get("SIMD Extensions", {})
    found = {*features.get("baseline", ()), *features.get("found", ())}
    return "X86_V3" in found or found >= {"AVX2", "FMA3"}


BUILD = "avx2" if _has_avx2() and find_spec(f"{__name__}.lanes_avx2") else "baseline"
for _name in ("compiled", "lanes") if BUILD == "avx2" else ():
    sys.modules[f"{__name__}.{_name}"] = import_module(f"{__name__}.{_name}_avx2")
