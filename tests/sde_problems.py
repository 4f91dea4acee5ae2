"""SDEs whose backward equations have closed forms, written here without the solver's help."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import splitfem as sf

MESHES = Path(__file__).parents[1] / "meshes"
BACK_ENDS = ["mfn", "rational", "tensor", "condensed"]


@dataclass(frozen=True)
class Known:
    """`exact` takes points (dimension, n). Errors count where `region` holds, or everywhere."""

    sde: sf.SDE
    payoff: object
    mesh: object
    exact: Callable
    settings: dict = field(default_factory=dict)
    region: Callable | None = None

    def solve(self, **settings):
        settings = {"maturity": 1.0, **self.settings, **settings}
        return sf.solve(self.sde, self.payoff, settings.pop("mesh", self.mesh), **settings)

    def error_of(self, solution):
        weight = self.region and (lambda x: np.where(self.region(x), 1.0, np.inf))
        return solution.weighted_norm(weight, reference=self.exact)

    def error(self, **settings):
        return self.error_of(self.solve(**settings))

    def orders(self, counts, **settings):
        return orders([self.error(steps=steps, **settings) for steps in counts])


def orders(errors):
    """The orders between successive halvings."""
    return np.array([np.log2(coarse / fine) for coarse, fine in pairwise(errors)])


def box(*axes):
    return sf.TensorMesh(*(sf.axis(*axis) for axis in axes))


def dolfinx_box(cell_type, lower, upper, cells):
    from dolfinx import mesh

    create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
    return create(MPI.COMM_WORLD, np.array([lower, upper], float), cells, mesh.CellType[cell_type])


def riccati_bond(kappa, theta, sigma, maturity):
    """(a, b) of the CIR bond exp(a − b r), from its ordinary differential equations."""

    def slope(_, y):
        return [-kappa * theta * y[1], 1 - kappa * y[1] - sigma**2 * y[1] ** 2 / 2]

    return solve_ivp(slope, (0, maturity), [0, 0], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]


def cir(kappa, theta, sigma, mesh):
    """The bond of a sum of independent square-root factors."""
    factors = range(len(kappa))
    a, b = np.transpose([riccati_bond(kappa[i], theta[i], sigma[i], 1.0) for i in factors])
    sde = sf.SDE(
        drift=lambda x: [kappa[i] * (theta[i] - x[i]) for i in factors],
        diffusion=lambda x: [sigma[i] * ufl.sqrt(x[i]) for i in factors],
        discount=lambda x: sum(x[i] for i in factors),
    )
    return Known(sde, 1.0, mesh, lambda x: np.exp(a.sum() - b @ x))


def small_cir2(mesh=None):
    return cir([2.0, 3.0], [0.1, 0.05], [0.3, 0.4], mesh or box((0, 2, 4), (0, 2, 4)))


def gaussian_moments(reversion, covariance, time):
    """The matrix that maps X₀ to the mean of dX = −reversion X dt + noise, and the covariance."""
    decay = expm(-time * reversion)
    identity = np.eye(len(decay))
    lyapunov = np.kron(reversion, identity) + np.kron(identity, reversion)
    stationary = np.linalg.solve(lyapunov, covariance.ravel()).reshape(decay.shape)
    return decay, stationary - decay @ stationary @ decay.T


def ornstein_uhlenbeck(mesh=None, noise=1.0):
    """Two correlated factors that pull on each other, with the payoff cos(x + y/2)."""
    reversion, vols = np.array([[2.0, 0.6], [-0.4, 1.5]]), noise * np.array([0.4, 0.3])
    covariance = np.outer(vols, vols) * [[1, -0.6], [-0.6, 1]]
    decay, variance = gaussian_moments(reversion, covariance, 1.0)
    k = np.array([1.0, 0.5])
    sde = sf.SDE(
        drift=lambda x: -ufl.as_matrix(reversion.tolist()) * x,
        diffusion=vols,
        correlation=-0.6,
        discount=0.05,
    )
    return Known(
        sde,
        lambda x: ufl.cos(x[0] + x[1] / 2),
        mesh or box((-2, 2, 6), (-2, 2, 6)),
        lambda x: np.cos(k @ decay @ x) * np.exp(-k @ variance @ k / 2 - 0.05),
    )


def three_factors(mesh=None):
    """Three correlated Gaussian factors with a quadratic payoff, which degree 2 holds exactly."""
    reversion = np.array([[1.0, 0.3, 0.0], [0.0, 2.0, -0.4], [0.2, 0.0, 1.5]])
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    vols, k = np.array([0.3, 0.4, 0.5]), np.array([1.0, -2.0, 0.5])
    decay, variance = gaussian_moments(reversion, np.outer(vols, vols) * correlation, 1.0)
    sde = sf.SDE(
        drift=lambda x: -ufl.as_matrix(reversion.tolist()) * x,
        diffusion=vols,
        correlation=correlation,
    )
    return Known(
        sde,
        lambda x: (x[0] - 2 * x[1] + x[2] / 2) ** 2,
        mesh or box((-2, 2, 3), (-2, 2, 2), (-2, 2, 2)),
        lambda x: (k @ decay @ x) ** 2 + k @ variance @ k,
        {"degree": 2},
    )


def jacobi(kappa=2.0, theta=0.4, sigma=0.8):
    """dX = κ(θ − X) dt + σ √(X(1 − X)) dW. Its moments solve a triangular linear system."""
    n = np.arange(5)
    diffusion = sigma**2 * n * (n - 1) / 2
    generator = np.diag(-kappa * n - diffusion) + np.diag((kappa * theta * n + diffusion)[1:], 1)
    rates, modes = np.linalg.eig(generator)
    coefficients = modes @ (np.exp(rates) * np.linalg.solve(modes, [0, 1, 0, -2, 3]))
    sde = sf.SDE(
        drift=lambda x: kappa * (theta - x[0]),
        diffusion=lambda x: sigma * ufl.sqrt(x[0] * (1 - x[0])),
    )
    return Known(
        sde,
        lambda x: x[0] - 2 * x[0] ** 3 + 3 * x[0] ** 4,
        box((0, 1, 4)),
        lambda x: np.polynomial.polynomial.polyval(x[0], coefficients),
    )


def killed(mesh=None):
    """X drifts and is killed at 0 and 1, beside a factor Y that reverts.

    The drift has a part normal to the barriers and a part along them.
    """
    mu, sigma, kappa, eta = 0.4, 0.5, 2.0, 0.6
    tilt, rate = mu / sigma**2, (mu / sigma) ** 2 / 2 + (np.pi * sigma) ** 2 / 2
    variance = eta**2 * (1 - np.exp(-2 * kappa)) / (2 * kappa)

    def exact(x):
        second_moment = (x[1] * np.exp(-kappa)) ** 2 + variance
        return np.exp(-rate - tilt * x[0]) * np.sin(np.pi * x[0]) * second_moment

    return Known(
        sf.SDE(drift=lambda x: [mu, -kappa * x[1]], diffusion=[sigma, eta]),
        lambda x: ufl.exp(-tilt * x[0]) * ufl.sin(np.pi * x[0]) * x[1] ** 2,
        mesh or box((0, 1, 16), (-2, 2, 2)),
        exact,
        {"boundaries": [sf.Absorbing(sf.face(0, 0)), sf.Absorbing(sf.face(0, 1))]},
    )


def moving_boundary(mesh=None, coupling=0.0, rho=0.0):
    """E[(X + Y)⁴] for dX = μ dt + σ dW and dY = (coupling · X − κY) dt + η dZ.

    The faces x = 0 and x = 1 get the exact value, which varies in time and along the drift.
    """
    mu, sigma, kappa, eta = 0.4, 0.5, 2.0, 0.6

    def value(t, x, exp=ufl.exp):
        left, c = 1 - t, coupling / kappa
        decay = exp(-kappa * left)
        once, twice = (1 - decay) / kappa, (1 - decay**2) / (2 * kappa)
        mean = (1 + c - c * decay) * x[0] + decay * x[1] + mu * ((1 + c) * left - c * once)
        variance = (
            sigma**2 * ((1 + c) ** 2 * left - 2 * c * (1 + c) * once + c**2 * twice)
            + 2 * rho * sigma * eta * ((1 + c) * once - c * twice)
            + eta**2 * twice
        )
        return mean**4 + 6 * mean**2 * variance + 3 * variance**2

    sde = sf.SDE(
        drift=lambda x: [mu, coupling * x[0] - kappa * x[1]],
        diffusion=[sigma, eta],
        correlation=rho,
    )
    return Known(
        sde,
        lambda x: (x[0] + x[1]) ** 4,
        mesh or box((0, 1, 6), (-2, 2, 2)),
        lambda x: value(0.0, x, np.exp),
        {"boundaries": [sf.Dirichlet(value, sf.face(0, end)) for end in (0, 1)]},
    )


def langevin():
    """A damped oscillator with noise in its velocity alone, which stays within a few units of 0."""
    decay, variance = gaussian_moments(np.array([[0, -1], [1, 0.2]]), np.diag([0, 0.4]), 10.0)
    return Known(
        sf.SDE(drift=lambda x: [x[1], -x[0] - 0.2 * x[1]], diffusion=[0, 0.4**0.5]),
        lambda x: ufl.cos(x[0]),
        box((-6, 6, 8), (-6, 6, 8)),
        lambda x: np.cos(decay[0] @ x) * np.exp(-variance[0, 0] / 2),
        {"maturity": 10.0},
        region=lambda x: np.hypot(*x) < 1.5,
    )


def seasonal(income=0.0, mesh=None):
    """A reverting factor whose every coefficient depends on time, with the payoff x⁴ and the source
    income · eᵗ x². The value is a polynomial, whose coefficients solve an ordinary equation."""

    def coefficients(t, library):
        return 2 + library.sin(3 * t), 0.3 * library.cos(2 * t), 0.5 + 0.3 * t, 0.1 * t

    def slope(t, c):
        (kappa, theta, sigma, rate), n = coefficients(t, np), np.arange(5)
        generator = np.diag(-kappa * n - rate) + np.diag(kappa * theta * n[1:], 1)
        generator += np.diag(sigma**2 * (n * (n - 1) / 2)[2:], 2)
        return -generator @ c - income * np.exp(t) * (n == 2)

    def drift(t, x):
        kappa, theta, _, _ = coefficients(t, ufl)
        return kappa * (theta - x[0])

    today = solve_ivp(slope, (1, 0), np.eye(5)[4], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return Known(
        sf.SDE(
            drift=drift,
            diffusion=lambda t, x: coefficients(t, ufl)[2],
            discount=lambda t, x: coefficients(t, ufl)[3],
        ),
        lambda x: x[0] ** 4,
        mesh or box((-2, 2, 4)),
        lambda x: np.polynomial.polynomial.polyval(x[0], today),
        {"source": lambda t, x: income * ufl.exp(t) * x[0] ** 2},
    )
