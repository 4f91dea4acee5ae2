"""Options on arithmetic averages, from the law of the average."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.special import ndtr

from .estimate import extrapolated
from .lines import gauss_panels, lognormal, spread_of


def asian(put, *, type, strike, maturity, fixings, spot, rate, dividend_yield=0.0, **model):
    """`put` is one of the laws below. A continuous mean is the limit of fixings at midpoints."""
    if isinstance(fixings, str):
        terms = {"type": type, "strike": strike, "maturity": maturity, "spot": spot, "rate": rate}
        terms |= {"dividend_yield": dividend_yield, **model}
        midpoints = ((np.arange(n) + 0.5) * maturity / n for n in (2, 4, 8, 16, 32))
        return extrapolated([asian(put, fixings=times, **terms) for times in midpoints])
    times, growth = np.asarray(fixings), rate - dividend_yield
    forward = spot * np.exp(growth * times).mean()
    value = put(strike, times, spot, growth, **model) if strike > 0 else 0.0
    return float(np.exp(-rate * maturity) * (value + (type == "call") * (forward - strike)))


def by_recursion(strike, times, spot, growth, **model):
    """Black–Scholes and Merton: the density of log(Σ S / spot), by Carverhill and Clewlow."""
    density, steps = lognormal(rate=growth, **model), np.diff(times, prepend=0.0)
    far, kink = (
        spread_of(rate=growth, **model, maturity=times[-1]),
        np.log(len(times) * strike / spot),
    )
    width = 2.5 * model["vol"] * steps.min() ** 0.5
    x, weights = gauss_panels(
        [min(-far, kink - 1), kink, max(np.log(len(times)), kink) + far], width
    )
    masses, matrices = density(0.0, x, steps[-1]) * weights, {}
    for step in steps[-2::-1].round(13):
        if step not in matrices:
            matrices[step] = density(np.logaddexp(0, x)[:, None], x, step) * weights
        masses = masses @ matrices[step]
    return masses @ np.maximum(strike - spot * np.exp(x) / len(times), 0)


def by_transform(strike, times, spot, growth, *, sigma):
    """CEV with beta = ½, whose sums have the Laplace transform of Fusai, Marena and Roncoroni."""

    def transform(u):
        exponent = 0.0
        for step in np.diff(times, prepend=0.0)[::-1]:
            exponent = exponent + u / len(times)
            spread = (
                sigma**2 * step / 2 * (np.expm1(growth * step) / (growth * step) if growth else 1)
            )
            exponent = exponent * np.exp(growth * step) / (1 + exponent * spread)
        return np.exp(u * strike - exponent * spot) / u**2

    deviation = sigma * np.sqrt(spot * times.mean())
    shift = 1 / deviation
    y, weights = gauss_panels([0.0, 400 * shift], shift / 2)
    return transform(shift + 1j * y).real @ weights / np.pi


def continuous_put(*, strike, maturity, start, spot, rate, drift, diffusion):
    """A put on the continuous mean from `start`, for any spot that zero absorbs.

    `drift` and `diffusion` are functions of the spot. The value is kept on a grid of spots and of
    what the mean still lacks to the strike. Exact steps of central differences in the spot
    alternate with shifts of that lack, which makes the mean a trapezoid sum.
    """

    def value(cells, steps):
        spots, lacks = np.linspace(0, 4 * spot, cells + 1), np.linspace(0, strike, cells + 1)
        inner, h = np.arange(1, cells), spots[1]
        a, b = diffusion(spots[inner]) ** 2 / (2 * h * h), drift(spots[inner]) / (2 * h)
        generator = np.zeros((cells + 1, cells + 1))
        for offset, entries in ((-1, a - b), (0, -2 * a), (1, a + b)):
            generator[inner, inner + offset] = entries
        step = expm(generator * (maturity - start) / steps)
        values = np.maximum(lacks - spots[:, None] / (2 * steps), 0)
        for weight in [1 / steps] * (steps - 1) + [0.5 / steps]:
            left = (lacks - weight * spots[:, None]).clip(0)
            cell = (left / lacks[1]).astype(int).clip(None, cells - 1)
            pieces = CubicSpline(lacks, step @ values, axis=1).c
            cubics = pieces[:, cell, np.arange(cells + 1)[:, None]]
            values = np.polyval(cubics, left - lacks[cell])
        return np.exp(-rate * maturity) * (expm(generator * start) @ values[:, -1])[cells // 4]

    return extrapolated([value(40 * n, 6 * n) for n in (1, 2, 4, 8)])


def normal(strike, times, spot, growth, *, vol):
    """dS = growth · S dt + vol dW, whose averages are normal."""
    first, total = np.minimum.outer(times, times), np.add.outer(times, times)
    memory = -np.expm1(-2 * growth * first) / (2 * growth) if growth else first
    deviation = vol * np.sqrt((np.exp(growth * total) * memory).mean())
    d = (strike - spot * np.exp(growth * times).mean()) / deviation
    return deviation * (d * ndtr(d) + np.exp(-d * d / 2) / np.sqrt(2 * np.pi))
