"""A put on geometric Brownian motion that may be exercised once before its maturity."""

import ufl

import splitfem as sf

sde = sf.SDE(drift=lambda x: 0.05 * x[0], diffusion=lambda x: 0.2 * x[0], discount=0.05)
mesh = sf.TensorMesh(sf.axis(0, 400, 40, faces=[100], focus=100))
exercise = sf.Event(0.5, lambda x, u: ufl.max_value(u, 100 - x[0]))
for name, events in {"European": [], "Bermudan": [exercise]}.items():
    u = sf.solve(
        sde,
        lambda x: ufl.max_value(100 - x[0], 0),
        mesh,
        maturity=1,
        steps=sf.Graded(8),
        events=events,
    )
    print(f"{name} {u(100):.5f}")
