"""The paper's two-factor CIR bond, written as any other SDE would be."""

import ufl

import splitfem as sf

sde = sf.SDE(
    drift=lambda x: [15.5 * (0.025 - x[0]), 20.5 * (0.025 - x[1])],
    diffusion=lambda x: [0.2 * ufl.sqrt(x[0]), 0.3 * ufl.sqrt(x[1])],
    discount=lambda x: x[0] + x[1],
)
mesh = sf.TensorMesh(sf.axis(0, 4, 4), sf.axis(0, 4, 4))
u = sf.solve(sde, 1.0, mesh, maturity=1, scheme="complex6")
print(f"bond {u([0.025, 0.025]):.7f}")
