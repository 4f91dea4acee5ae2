"""Autocallables on the worst of several assets, by Fourier series of the paths' density.

Each spot is a rising function of a Brownian motion of its own, so P ≥ level is a corner of their
space. Between dates the density is multiplied by the characteristic function, and on a date by the
corner's indicator, which is a Toeplitz matrix along each axis.
"""

from functools import partial

import numpy as np
from scipy import fft

from .estimate import Estimate

# What the series leave out is below this share of the notional, times exp(−reach² / 2).
_LEFT_OUT = 0.5


def lognormal_motion(t, spots, *, spot, vol, rate, dividend_yield=0.0, **_):
    """The Brownian motions at which the assets have these spots[..., asset]."""
    vol, growth = np.asarray(vol), rate - np.asarray(dividend_yield)
    return (np.log(spots / np.asarray(spot)) - (growth - vol**2 / 2) * t) / vol


def _forward(t, spot, rate, dividend_yield):
    return np.asarray(spot) * np.exp((rate - np.asarray(dividend_yield)) * t)


def _mixed(t, ratio, vol):
    """y = exp(vol W − vol² t / 2), where spot / forward is (y + y² exp(−vol² t)) / 2."""
    return 4 * ratio / (1 + np.sqrt(1 + 8 * ratio * np.exp(-(vol**2) * t)))


def mixture_motion(t, spots, *, spot, vol, rate, dividend_yield=0.0, **_):
    """The same for the mean of two lognormal martingales on one motion, of `vol` and twice it."""
    vol, forward = np.asarray(vol), _forward(t, spot, rate, dividend_yield)
    return np.log(_mixed(t, spots / forward, vol)) / vol + vol * t / 2


def mixture_vol(t, spots, *, spot, vol, rate, dividend_yield=0.0, **_):
    """That mixture's local volatility, which rises from `vol` to twice as much."""
    vol, ratio = np.asarray(vol), spots / _forward(t, spot, rate, dividend_yield)
    return vol * (2 - _mixed(t, ratio, vol) / (2 * ratio))


def mixture_formulas(*, spot, vol, rate, dividend_yield=0.0, **_):
    """`mixture_vol` of each asset, as text."""
    return [
        f"{v} * (2 - 2 / (1 + sqrt(1 + {8 / s} * S * exp({q - rate - v**2} * t))))"
        for s, v, q in np.array(np.broadcast_arrays(spot, vol, dividend_yield)).T.tolist()
    ]


def _odd_size(least):
    """One that the fast Fourier transform takes quickly."""
    size = fft.next_fast_len(least)
    return size if size % 2 else _odd_size(size + 1)


class _Series:
    """Densities as their values on a periodic lattice, which spans `reach` deviations each way."""

    def __init__(self, correlation, maturity, shortest, reach):
        self.half = reach * np.sqrt(maturity)
        highest = reach * np.sqrt(np.linalg.inv(correlation).diagonal() / shortest)
        self.shape = [_odd_size(2 * int(each * self.half / np.pi) + 1) for each in highest]
        self.waves = [fft.fftfreq(n, 1 / n) * np.pi / self.half for n in self.shape]
        k = np.ix_(*self.waves[:-1], self.waves[-1][: self.shape[-1] // 2 + 1])
        self.decay = sum(rho * k[i] * k[j] for (i, j), rho in np.ndenumerate(correlation)) / 2

    def moved(self, density, time):
        """Without a density, from the origin."""
        spectrum = 1.0 if density is None else fft.rfftn(density)
        return fft.irfftn(spectrum * np.exp(-time * self.decay), self.shape)

    def _above(self, waves, level):
        """The mean of exp(−ikx) over the period, counting only x ≥ level."""
        level = np.clip(level, -self.half, self.half)
        width, middle = self.half - level, (self.half + level) / 2
        return (
            np.exp(-1j * waves * middle)
            * np.sinc(waves * width / (2 * np.pi))
            * width
            / (2 * self.half)
        )

    def corner(self, density, levels):
        for waves, level in zip(self.waves, levels, strict=True):
            toeplitz = self._above(waves[:, None] - waves, level)
            matrix = fft.ifft(fft.fft(toeplitz, axis=1), axis=0).real
            density = np.tensordot(density, matrix, (0, 1))
        return density

    def mass(self, density, levels):
        """Of the corner."""
        for waves, level in zip(self.waves, levels, strict=True):
            density = np.tensordot(fft.fft(self._above(-waves, level)).real, density, 1)
        return float(density)


def autocallable(
    model,
    *,
    observations,
    autocall_level,
    coupon,
    coupon_level,
    knock_in_level,
    notional=1.0,
    memory=False,
    initial=None,
    accuracy=1e-3,
    motion=lognormal_motion,
    **_,
):
    """With a knock-in at the maturity, and coupon levels at or below the autocall levels."""
    assets, times = len(model["spot"]), np.asarray(observations)
    correlation = np.where(np.eye(assets), 1.0, model["correlation"])
    reach = np.sqrt(2 * np.log(_LEFT_OUT * notional / accuracy))
    gaps = np.diff(times, prepend=0.0)
    series = _Series(correlation, times[-1], gaps.min(), reach)

    def at(time, level):
        return motion(time, level * np.asarray(initial or model["spot"]), **model)

    # `owed` is the density of the paths that are alive, times the coupons that they have missed.
    total, alive, owed = 0.0, None, None
    levels = (np.resize(each, len(times)) for each in (autocall_level, coupon_level))
    for time, gap, call, pay in zip(times, gaps, *levels, strict=True):
        alive = series.moved(alive, gap)
        due = alive if owed is None else alive + series.moved(owed, gap)
        paid = coupon * series.mass(due, at(time, pay))
        if time < times[-1]:
            paid += series.mass(alive, at(time, call))
            owed = due - series.corner(due, at(time, pay)) if memory else None
            alive = alive - series.corner(alive, at(time, call))
        total += np.exp(-model["rate"] * time) * paid

    # The notional is 1 above the knock-in level and P below, which is ∫ 1{P ≥ level} over levels.
    reaching, safe = partial(series.mass, alive), min(knock_in_level, call)
    x, weights = np.polynomial.legendre.leggauss(48)
    roots = (x + 1) / 2
    repaid = safe * (roots * weights) @ [reaching(at(time, safe * root**2)) for root in roots]
    repaid += (1 - safe) * reaching(at(time, safe))
    return Estimate(float(notional * (total + np.exp(-model["rate"] * time) * repaid)), accuracy)
