"""The weak forms of the two flows. Each gives M u' = A u, and flows factorise M − shift · A.

Coefficients enter as named fields, never as formulas, so one compiled form serves every SDE and
every parameter value. DOLFINx and the tensor-product assembler both read these forms.
"""

from splitfem.forms._hyperbolic import hyperbolic
from splitfem.forms._parabolic import parabolic

__all__ = ["hyperbolic", "parabolic"]
