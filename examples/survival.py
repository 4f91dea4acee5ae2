"""The chance that a drifting Brownian motion stays above zero, for two horizons in one solve."""

import splitfem as sf

sde = sf.SDE(drift=0.3, diffusion=0.5)
mesh = sf.TensorMesh(sf.axis(0, 6, 30, focus=0, width=0.5))
barrier = sf.Absorbing(sf.face(0, 0.0))
u = sf.solve(sde, 1.0, mesh, maturity=2, boundaries=[barrier], snapshots=[1.0])
print(f"one year {u.at(1.0)(0.5):.6f}")
print(f"two years {u(0.5):.6f}")
