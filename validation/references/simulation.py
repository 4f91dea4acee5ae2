"""Scrambled Sobol Monte Carlo in NumPy, with paths built by the Brownian bridge."""

from itertools import islice

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .estimate import Estimate

_RUNS, _BATCH = 8, 2**13


def increments(uniforms, times):
    """Of Brownian motions, as [step, path, motion], from uniforms[path, step · motion]."""
    normals = ndtri(uniforms).reshape(len(uniforms), len(times), -1).swapaxes(0, 1)
    t, path = np.append(0.0, times), np.zeros((len(times) + 1, *normals.shape[1:]))
    path[-1], spans, used = np.sqrt(t[-1]) * normals[0], [(0, len(times))], 1
    for a, b in spans:
        if b - a > 1:
            m, share = (a + b) // 2, (t[(a + b) // 2] - t[a]) / (t[b] - t[a])
            deviation = np.sqrt(share * (t[b] - t[m]))
            path[m] = path[a] + share * (path[b] - path[a]) + deviation * normals[used]
            spans += [(a, m), (m, b)]
            used += 1
    return np.diff(path, axis=0)


def batches(value, times, motions, paths, seed):
    """The means of value(increments) over one batch of `paths` after another, of one scrambling."""
    points = qmc.Sobol(len(times) * motions, seed=seed)
    while True:
        yield value(increments(points.random(paths) + 2.0**-31, times)).mean()


def mean(value, times, motions, paths, seed=0):
    """The mean of value(increments) over one scrambling. `paths` is a power of two."""
    batch = min(paths, _BATCH)
    return np.mean(list(islice(batches(value, times, motions, batch, seed), paths // batch)))


def estimate(value, times, motions, paths):
    """Its accuracy is four standard errors over the scramblings."""
    means = [mean(value, times, motions, paths, seed) for seed in range(_RUNS)]
    return Estimate(float(np.mean(means)), float(4 * np.std(means, ddof=1) / _RUNS**0.5))


def between(dates, count):
    """With `count` steps up to each date."""
    places = np.arange(1, count * len(dates) + 1) / count
    return np.interp(places, np.arange(len(dates) + 1), [0.0, *dates])


def loadings(correlation, assets):
    """As [asset, independent motion], with the principal component first."""
    variances, directions = np.linalg.eigh(np.where(np.eye(assets), 1.0, correlation))
    return (directions * np.sqrt(variances))[:, ::-1]


def lognormal_paths(steps, times, *, spot, vol, rate, correlation, dividend_yield=0.0):
    """Exact spots as [time, path, asset]."""
    vol = np.asarray(vol)
    diffusion = loadings(correlation, len(vol)) * vol[:, None]
    drift = np.multiply.outer(times, rate - np.asarray(dividend_yield) - vol**2 / 2)
    return spot * np.exp(steps.cumsum(axis=0) @ diffusion.T + drift[:, None])


def local_vol_paths(steps, times, *, spot, vol, rate, dividend_yield=0.0):
    """Platen's explicit scheme of weak order two in the log-spot, for a function vol(t, S)."""

    def coefficients(t, x):
        noise = vol(t, np.exp(x))
        return rate - dividend_yield - noise**2 / 2, noise

    x, path = np.full(steps.shape[1:], np.log(spot)), []
    for end, dt, dw in zip(times, np.diff(times, prepend=0.0), steps, strict=True):
        drift, noise = coefficients(end - dt, x)
        ahead, root = x + drift * dt, np.sqrt(dt)
        up, down = (coefficients(end, ahead + side * noise * root)[1] for side in (1, -1))
        x = x + (drift + coefficients(end, ahead + noise * dw)[0]) * dt / 2
        x = x + (up + down + 2 * noise) * dw / 4 + (up - down) * (dw**2 - dt) / (4 * root)
        path.append(x)
    return np.exp(path)


def note(
    worst, rate, *, observations, autocall_level, coupon, coupon_level, knock_in_level, **keys
):
    """What an autocallable with a knock-in at the maturity pays, from P as [observation, path]."""
    total, alive, missed = 0.0, True, 0
    calls = np.resize(autocall_level, len(observations))
    for time, level, p in zip(observations, calls, worst, strict=True):
        paid, called = p >= coupon_level, p >= level
        total = total + np.exp(-rate * time) * alive * (paid * coupon * (1 + missed) + called)
        alive, missed = alive & ~called, np.where(paid, 0, missed + keys.get("memory", 0))
    final = np.where(p < knock_in_level, np.minimum(p, 1), 1)
    return keys.get("notional", 1.0) * (total + np.exp(-rate * time) * alive * final)


def worst_of(model, paths, **terms):
    """An autocallable on lognormal assets."""
    times = np.asarray(terms["observations"])

    def value(steps):
        spots = lognormal_paths(steps, times, **model)
        return note(
            (spots / terms.get("initial", model["spot"])).min(axis=2), model["rate"], **terms
        )

    return estimate(value, times, len(model["spot"]), paths)
