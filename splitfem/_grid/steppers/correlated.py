"""The exponential for correlated factors whose coefficients each depend on their own axis alone.

With the generator Lᵢ of axis i, and Bᵢ = σᵢ ∂ᵢ for its volatility σᵢ,

    L = Σᵢ Lᵢ + Σᵢ<ⱼ ρᵢⱼ Bᵢ Bⱼ = R + C,
    R = Σᵢ (Lᵢ − ½ θ Bᵢ²),    C = ½ θ Σᵢ Bᵢ² + Σᵢ<ⱼ ρᵢⱼ Bᵢ Bⱼ.

θ is the least share of the diffusion that makes C a diffusion too. R is a Kronecker sum. The Bᵢ act
on different axes and so commute, and their eigenvectors diagonalise C, as in the fast
diagonalisation method. A step is Strang's splitting

    exp(τL) ≈ exp(τR/2) exp(τC) exp(τR/2),

which takes two small dense matrices along each axis, whatever τ is. With coefficients that do not
depend on the place, as those of lognormal assets, R and C commute but for the error of the mesh. So
one step spans any time. Otherwise the order is two.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, hadamard

from splitfem._core.arrays import Array
from splitfem._core.recent import RecentlyUsed
from splitfem._grid.kernels.compiled import Line, mix_modes
from splitfem._grid.space.grid import kronecker_product
from splitfem._grid.steppers.kronecker import axis_generator

# The steps of so many distinct times are kept, each with half a number for each node. Monthly dates
# have four or five.
KEPT_STEPS = 8
# A mode that decays by more than this exponent is gone. Far smaller numbers would be slow.
_GONE = 50.0
# The mixed terms fade beyond this share of the way to a cut-off. That moves out with each level,
# so the levels' differences show what it costs.
_TAPER_FROM = 0.65


class _Modes(NamedTuple):
    """B = synthesis · (λ J) · analysis along one axis; `kernels/exponential/modes.pxi` has J.

    Args:
        square: B².
        wavenumbers: The λ of each pair of modes.
    """

    square: Array
    wavenumbers: Array
    analysis: Array
    synthesis: Array


class _ModalStep(NamedTuple):
    """For each axis the matrices into and out of the modes, with the factors that mix those."""

    into: list[Array]
    factors: Array
    out_of: list[Array]


class CorrelatedFlow:
    """
    Args:
        rows: The discount, the drift and the diffusion of each axis alone. The ends have no
            diffusion.
        centres: For each axis, from where the distances to its lower and its upper end count.
    """

    def __init__(
        self,
        lines: Sequence[Line],
        rows: Sequence[Array],
        correlation: Array,
        centres: Sequence[Sequence[float]],
    ) -> None:
        self._lines, self._rows, self._correlation = lines, rows, correlation
        self._centres = centres
        self._share = 1 - np.linalg.eigvalsh(correlation)[0]
        self._kept = RecentlyUsed[_ModalStep](KEPT_STEPS)

    def advance(self, values: Array, time: complex) -> Array:
        return self._through_modes(values, self._kept.get(time, self._step))

    def adjoint(self, adjoints: Array, time: complex, later: Array) -> Array:
        """The mixing is symmetric, as it has an even number of Js in each term."""
        into, factors, out_of = self._kept.get(time, self._step)
        transposed = _ModalStep([each.T for each in out_of], factors, [each.T for each in into])
        return self._through_modes(adjoints, transposed)

    def _through_modes(self, values: Array, step: _ModalStep) -> Array:
        modes = kronecker_product(step.into, values)
        mix_modes(modes, step.factors, [len(each) // 2 for each in step.into])
        return kronecker_product(step.out_of, modes)

    @cached_property
    def _modes(self) -> list[_Modes]:
        return [
            _modes_of(line, np.sqrt(2 * diffusion), _taper(line, centres))
            for line, (*_, diffusion), centres in zip(
                self._lines, self._rows, self._centres, strict=True
            )
        ]

    def _step(self, time: complex) -> _ModalStep:
        into, out_of = [], []
        for line, rows, modes in zip(self._lines, self._rows, self._modes, strict=True):
            half = expm(time / 2 * (axis_generator(line, rows) - self._share / 2 * modes.square))
            into.append(modes.analysis @ half)
            out_of.append(half @ modes.synthesis)
        return _ModalStep(into, self._factors(time.real), out_of)

    def _factors(self, time: float) -> Array:
        """exp(τC) for each choice of signs in the eigenvalues ±iλ of the Bs, as a sum over Js."""
        d = len(self._lines)
        waves = np.ix_(*[modes.wavenumbers * np.sqrt(time) for modes in self._modes])
        signs, to_factors = _sign_tables(d)
        signed = [signs[:, axis].reshape(-1, *[1] * d) * waves[axis] for axis in range(d)]
        exponent: Array = np.zeros(())
        for axis, own in enumerate(signed):
            earlier = sum(self._correlation[axis, other] * signed[other] for other in range(axis))
            exponent = exponent - own * (self._share / 2 * own + earlier)
        np.exp(np.maximum(exponent, -_GONE, out=exponent), out=exponent)
        return to_factors @ exponent.reshape(len(signs), -1)


@cache
def _sign_tables(dimension: int) -> tuple[Array, Array]:
    """The choices of signs as [choice, axis], and what takes an even function of them to its
    factors. The first sign is fixed, since turning all of them changes nothing.

    The factor of a product of signs is a Walsh–Hadamard transform, and each sign is J over i.
    """
    signs = np.array(list(product((1.0, -1.0), repeat=dimension)))[: 2 ** (dimension - 1)]
    sizes = np.bitwise_count(np.arange(2**dimension))
    even = sizes % 2 == 0
    transform = hadamard(2**dimension)[even, : len(signs)] / len(signs)
    return signs, transform * (-1.0) ** (sizes[even, None] // 2)


def _taper(line: Line, centres: Sequence[float]) -> Array:
    """A factor on B that falls to zero toward the cut-offs, where the mixed terms are dropped.

    D¹ has oscillating modes that it takes almost to zero, so C does not damp them. An abrupt end
    would excite those, and they would cross the whole mesh within a step.
    """
    x, (low, high) = line.nodes, centres
    way = np.maximum((low - x) / (low - x[0]), (x - high) / (x[-1] - high))
    return 1 - np.maximum((way - _TAPER_FROM) / (1 - _TAPER_FROM), 0.0) ** 2


def _square(line: Line, volatility: Array, tapered: Array) -> Array:
    """B² by the product rule, where `tapered` is B / σ.

    The matrix of B times itself could outweigh the diffusion on a cell over which σ grows many
    times, and R would then be unstable.
    """
    x, logs = line.nodes, np.log(volatility[1:-1])
    slopes = np.diff(logs)[[0, -1]] / np.diff(x[1:-1])[[0, -1]]
    ends = logs[[0, -1]] + slopes * (x[[0, -1]] - x[[1, -2]])
    growth = tapered @ np.concatenate([ends[:1], logs, ends[1:]])
    return volatility[:, None] ** 2 * (tapered @ tapered + growth[:, None] * tapered)


def _modes_of(line: Line, volatility: Array, taper: Array) -> _Modes:
    """Between the ends B is skew-symmetric with the weights w / σ, so its modes come in pairs.

    B leaves the ends alone, and each of those adds a mode that B takes to zero. An odd node has no
    partner, so it counts as part of the upper end.
    """
    size, pairs = line.size, line.size // 2 - 1
    inner, ends = slice(1, 1 + 2 * pairs), [0, *range(1 + 2 * pairs, size)]
    tapered = taper[:, None] * line.matrices()[0]
    tapered[ends] = 0.0
    operator = volatility[:, None] * tapered
    scale = np.sqrt(line.weights[inner] / (volatility * taper)[inner])
    values, vectors = np.linalg.eigh(1j * (scale[:, None] * operator[inner, inner] / scale))
    basis = np.sqrt(2) * np.array([vectors[:, pairs:].real.T, vectors[:, pairs:].imag.T])

    # Both matrices are built as [first or second mode, pair, node]. The ends' modes come last.
    analysis, synthesis = np.zeros((2, 2, (size + 1) // 2, size))
    analysis[:, :pairs, inner], synthesis[:, :pairs, inner] = basis * scale, basis / scale
    # An end's mode is 1 there, and inside it has the amounts of the others that cancel B of that.
    first, second = analysis[:, :pairs] @ operator[:, ends] / values[pairs:, None]
    analysis[:, :pairs, ends] = amounts = np.array([second, -first])
    inside = -amounts.reshape(2 * pairs, -1).T @ synthesis[:, :pairs].reshape(2 * pairs, -1)
    for number, node in enumerate(ends):
        mode = number % 2, pairs + number // 2
        synthesis[mode] = inside[number]
        analysis[*mode, node] = synthesis[*mode, node] = 1.0
    wavenumbers = np.zeros(analysis.shape[1])
    wavenumbers[:pairs] = values[pairs:]
    return _Modes(
        _square(line, volatility, tapered),
        wavenumbers,
        analysis.reshape(-1, size),
        synthesis.reshape(-1, size).T,
    )
