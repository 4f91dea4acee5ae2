"""The mean of x·y for two correlated Ornstein–Uhlenbeck factors, on triangles from a Gmsh file."""

from pathlib import Path

import splitfem as sf

sde = sf.SDE(drift=lambda x: [1 - x[0], 2 * (1 - x[1])], diffusion=[0.2, 0.3], correlation=-0.5)
mesh = sf.read_mesh(Path(__file__).parents[1] / "meshes" / "triangle.msh")
u = sf.solve(sde, lambda x: x[0] * x[1], mesh, maturity=1)
print(f"mean {u([0.5, 1.5]):.6f}")
print(f"mixed derivative {u.hessian([0.5, 1.5])[0, 1]:.6f}")
