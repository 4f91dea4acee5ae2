"""The joint law of the spot and its variance: the Fokker–Planck equation, by the adjoint solve.

With x = log(spot / forward), the variance v and the leverage L,

    dx = −½ L² v dt + L √v dW,    dv = κ (θ − v) dt + σ √v dZ.

The law is a weight for each node of a grid in x and v.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from splitfem._core.arrays import Array
from splitfem._core.errors import SolverError
from splitfem._core.quadrature import gauss
from splitfem._finance.leverage.variance import Variance
from splitfem._finance.volatility.black import implied_deviation
from splitfem._finance.volatility.dupire import interpolation
from splitfem._finance.volatility.shape import TERMS, USUAL_SIZES, Shape
from splitfem._grid.kernels.compiled import Line, add_products
from splitfem._grid.space.grid import Grid
from splitfem._grid.steppers.flow import FlowProblem
from splitfem._grid.steppers.krylov import KrylovFlow

# A density below this, per width of a shape, is mostly the solver's error.
_FAINTEST = 1e-6
# The weight of roughness against the squared errors of a regression.
_STIFFNESS = 1e-6
# With two points the vegas of a barrier option are 3% off, and more than these gain nothing.
_DUHAMEL_POINTS = 5


@dataclass(frozen=True)
class Density:
    """`weights[i, j]` belongs to the nodes i of `spot` and j of `variance`."""

    spot: Line
    variance: Line
    weights: Array

    @classmethod
    def today(cls, spot: Line, variance: Line, v0: float) -> "Density":
        return cls(spot, variance, np.outer(spot.functional(0.0, 0), variance.functional(v0, 0)))

    def moved(self, spot: Line, ratio: float = 1.0) -> "Density":
        """On another line, after any cash dividend that has divided the forward by `ratio`."""
        return Density(spot, self.variance, self.transfer(spot, ratio).T @ self.weights)

    def transfer(self, spot: Line, ratio: float = 1.0) -> Array:
        """The matrix that takes values on that line back to this one."""
        x = self.spot.nodes
        if ratio != 1:
            x = np.log(np.maximum(1 + np.expm1(x) * ratio, 1e-300))
        return interpolation(spot, x)

    def conditional_root(self, width: float) -> Shape:
        """A smooth √E[v | x], which goes on from where the density is sure into the tails."""
        shape, solver, roots = self._regression(width)
        return replace(shape, coefficients=solver @ shape.regression(self.spot.nodes, roots)[1])

    def by_weights(self, width: float, gradient: Array) -> Array:
        """Turns a gradient by the coefficients of `conditional_root` into one by the weights."""
        shape, solver, roots = self._regression(width)
        by_logs = gradient @ solver * shape.regression_slopes(roots)
        masses, v = self.weights.sum(axis=1), self.variance.nodes
        by_means = np.divide(by_logs / 2, masses, out=np.zeros_like(masses), where=masses > 0)
        return by_means[:, None] * (v / roots[:, None] ** 2 - 1)

    def _regression(self, width: float) -> tuple[Shape, Array, Array]:
        """A flat shape, the matrix from targets to its coefficients, and √E[v | x] at the nodes."""
        masses, variances = self.weights.sum(axis=1), self.weights @ self.variance.nodes
        mean, lengths = variances.sum(), self.spot.weights / width
        if not mean > 0:
            raise SolverError("the variance dies out, so that no leverage can fit the quotes")
        heights = np.minimum(masses, variances / mean).clip(0) / lengths
        roots = np.sqrt(np.divide(variances, masses, out=np.ones_like(masses), where=heights > 0))
        # Weighting by the root of the density, not by the density, lets the wings count, where
        # quotes lie too.
        trust = lengths * np.sqrt(heights) * heights**2 / (heights**2 + _FAINTEST**2)
        shape = Shape(math.sqrt(mean), width, np.zeros(TERMS))
        basis = shape.regression(self.spot.nodes, roots)[0]
        normal = (basis.T * trust) @ basis + np.diag(_STIFFNESS / USUAL_SIZES**2)
        return shape, np.linalg.solve(normal, basis.T * trust), roots

    def implied_deviations(self, x: Array, guess: Array, *, has_paid: bool) -> Array:
        """At log-strikes x, on the true forward, which only cash dividends can move."""
        masses = self.weights.sum(axis=1)
        forward = float(masses @ np.exp(self.spot.nodes)) if has_paid else 1.0
        values = self.payoffs(x, forward) @ masses
        return implied_deviation(x - math.log(forward), values.clip(1e-16), guess)

    def payoffs(self, x: Array, forward: float = 1.0) -> Array:
        """Of the options out of the money, in units of √(forward · strike), as [option, node]."""
        line = self.spot
        cuts = np.union1d(line.edges, x.clip(line.edges[0], line.edges[-1]))
        shares, weights = gauss(line.degree + 2)
        points = (cuts[:-1, None] + np.diff(cuts)[:, None] * shares).ravel()
        basis = np.outer(np.diff(cuts), weights).reshape(-1, 1) * interpolation(line, points)
        strikes = np.exp(x)[:, None]
        payoffs = np.maximum(np.where(strikes < forward, -1, 1) * (np.exp(points) - strikes), 0)
        return payoffs @ basis / line.weights / np.sqrt(forward * strikes)


class Transition:
    """The equation on a density's grid, with the parameters of `time` and a leverage for each x."""

    def __init__(
        self, start: Density, process: Variance, time: float, leverage: Array, tolerance: float
    ) -> None:
        kappa, theta, sigma, rho = process.at(time)
        v, leverage = start.variance.nodes, leverage[:, None]
        grid = Grid([start.spot, start.variance])
        row, pairs = grid.rows, [(0, 1)]
        rows = np.zeros((row.count(len(pairs)), *grid.shape))
        rows[row.diffusion(0)] = leverage**2 / 2 * v
        rows[row.drift(0)] = -rows[row.diffusion(0)]
        rows[row.drift(1)], rows[row.diffusion(1)] = kappa * (theta - v), sigma**2 / 2 * v
        rows[row.mixed(0)] = rho * sigma * leverage * v
        rows = rows.reshape(1, len(rows), -1)
        self._start, self._generator = start, grid.generator(pairs)
        self._generator.close_ends(rows, [True, False], [(False, False), (True, False)])
        self._flow = KrylovFlow(FlowProblem(grid, pairs, rows[0], tolerance, 1.0))
        powers = np.zeros((len(rows[0]), 1))
        powers[[row.drift(0), row.diffusion(0)]], powers[row.mixed(0)] = 2, 1
        self._by_log_leverage = powers * rows[0]

    def after(self, duration: float) -> Density:
        weights = self._forward(self._start.weights.reshape(1, -1), duration)
        return replace(self._start, weights=weights.reshape(self._start.weights.shape))

    def backward(self, values: Array, duration: float) -> tuple[Array, Array]:
        """The values that much earlier, and the gradient of their mean by the log leverage.

        That is Duhamel's integral of density · ∂generator · values, by Gauss's rule.
        """
        shares, weights = gauss(_DUHAMEL_POINTS)
        steps, size = duration * np.diff([0, *shares, 1]), np.abs(values).max() or 1.0
        densities, earlier = [self._start.weights.reshape(1, -1)], [values.reshape(1, -1) / size]
        for step in steps[:-1]:
            densities.append(self._forward(densities[-1], step))
        for step in steps[::-1]:
            earlier.append(self._flow.advance(earlier[-1].copy(), step))
        products = np.zeros((1, *self._by_log_leverage.shape))
        adjoints = duration * size * weights[:, None, None] * np.array(densities[1:])
        slots = np.zeros(len(shares), np.intc)
        add_products(self._generator, adjoints, np.array(earlier[-2:0:-1]), slots, products)
        gradient = (products[0] * self._by_log_leverage).sum(axis=0).reshape(values.shape)
        return size * earlier[-1].reshape(values.shape), gradient.sum(axis=1)

    def _forward(self, weights: Array, duration: float) -> Array:
        return self._flow.adjoint(weights.copy(), duration, np.zeros_like(weights))
