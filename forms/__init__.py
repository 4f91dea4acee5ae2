"""The weak forms of the two flows. Each gives M u' = A u, and flows factorise M − shift · A.

Coefficients enter as named fields, never as formulas, so one compiled form serves every SDE and
every parameter value. DOLFINx and the tensor-product assembler both read these forms.

The solver uses `hyperbolic` or `upwind` for the drift and `nondivergent` for the diffusion.
`parabolic` is the textbook form of the last, which needs a differentiable covariance.
"""

from splitfem.forms._hyperbolic import hyperbolic
from splitfem.forms._nondivergent import nondivergent
from splitfem.forms._parabolic import parabolic
from splitfem.forms._upwind import upwind

__all__ = ["hyperbolic", "nondivergent", "parabolic", "upwind"]
