"""Monte Carlo for any combination on one spot without early exercise, from its keys alone.

It is far less accurate than the tolerances. What it finds is a feature that the solver has dropped
or misread, which splitfem's own tighter price would repeat.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from validation.recipes import Keys, Recipe
from validation.references.estimate import Estimate

_PATHS, _STEPS, _STANDARD_ERRORS = 4096, 40, 5
# Of the size: an allowance for the bias of Euler's steps, and for events too rare to be sampled.
_BIAS = 0.004
# A formula in the time is averaged over so many points of each step, so that it may have spikes.
_TIMES_IN_A_STEP = 200
_MODELS = ("BlackScholes", "CEV", "LocalVol", "Heston", "StochasticLocalVol")
_CONTRACTS = ("Option", "Digital", "NoTouch", "OneTouch", "Payoff", "Asian", "Autocallable")
_NAMES = {"min": np.minimum, "max": np.maximum, "abs": np.abs, "where": np.where}
_NAMES |= {"exp": np.exp, "sin": np.sin}


def can_simulate(model: Recipe, contract: Recipe) -> bool:
    return (
        model.name in _MODELS
        and contract.name in _CONTRACTS
        and "implied_vols" not in model.keys
        and np.ndim(model.keys["spot"]) == 0
        and contract.keys.get("exercise", "european") == "european"
    )


def simulated(model: Recipe, contract: Recipe, size: float) -> Estimate:
    keys, maturity = contract.keys, contract.keys["maturity"]
    dates = [keys.get(key, 0.0) for key in ("start", "window_start", "window_end")]
    for key in ("monitoring", "fixings", "observations"):
        dates += [] if isinstance(keys.get(key, ""), str) else keys[key]
    for key in ("cash_dividends", "proportional_dividends"):
        dates += [t for t, _ in model.keys.get(key, ())]
    times = np.union1d(np.linspace(0, maturity, _STEPS + 1)[:-1], [*dates, maturity])
    paths = _Paths(model.keys, times)
    paid = _PAYMENTS.get(contract.name, _with_barriers)(contract, paths)
    error = _STANDARD_ERRORS * paid.std() / math.sqrt(_PATHS)
    return Estimate(float(paid.mean()), float(error + _BIAS * size))


def formula(text: str, **values: Any) -> Any:
    """One of the sweep's own formulas, evaluated by Python and not by splitfem."""
    return eval(text.replace("^", "**"), dict(_NAMES), values)


def _total(keys: Keys, flat: str, curve: str, power: int = 1) -> Callable[[Any], Any]:
    """The integral from today of a rate, or of the square of a volatility."""
    if curve in keys:
        times, means = np.array(keys[curve]).T
        knots, totals = np.append(0.0, times), np.append(0.0, times * means**power)
        last = (totals[-1] - totals[-2]) / (knots[-1] - knots[-2])
        return lambda t: np.interp(t, knots, totals) + last * np.maximum(t - knots[-1], 0)
    given = keys.get(flat, 0.0)
    if not isinstance(given, dict):
        return lambda t: given**power * t
    knots = np.array([0.0, *given["times"], 1e3])
    totals = np.append(0.0, np.cumsum(np.diff(knots) * np.array(given["values"]) ** power))
    return lambda t: np.interp(t, knots, totals)


class _Paths:
    """Attributes:
    spots: As [time, path], after any dividend of that time.
    diffused, variances: As [step, path], the spot at the end of a step before jumps and
        dividends, and the variance of its logarithm over the step.
    """

    def __init__(self, keys: Keys, times: np.ndarray) -> None:
        self._keys, self.times, self._random = keys, times, np.random.default_rng(0)
        rate, paid_out = (
            _total(keys, "rate", "curve"),
            _total(keys, "dividend_yield", "dividend_curve"),
        )
        self.discounts = np.exp(-rate(times))
        earned = keys["quanto"]["rate"] * times if "quanto" in keys else rate(times)
        steps = list(self._steps(np.diff(earned - paid_out(times))))
        after, self.diffused, self.variances = map(np.array, zip(*steps, strict=True))
        self.spots = np.vstack([np.full(_PATHS, keys["spot"]), after])

    def at(self, time: float) -> int:
        return int(self.times.searchsorted(time))

    def _steps(self, growths: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        keys, spot = self._keys, np.full(_PATHS, self._keys["spot"])
        v = np.full(_PATHS, keys.get("v0", 0.0))
        for start, end, growth in zip(self.times, self.times[1:], growths, strict=False):
            shock, other = self._random.standard_normal((2, _PATHS))
            variance = self._variance(start, end, np.maximum(spot, 1e-9), v.clip(0))
            if "v0" in keys:
                level = _total(keys, "theta", "")
                pull = keys["kappa"] * (level(end) - level(start) - v.clip(0) * (end - start))
                own = keys["rho"] * shock + math.sqrt(1 - keys["rho"] ** 2) * other
                v = v + pull + keys["sigma"] * np.sqrt(v.clip(0) * (end - start)) * own
            if quanto := keys.get("quanto"):  # Under the domestic measure, the shock has a mean.
                shock = shock - quanto["correlation"] * quanto["vol"] * math.sqrt(end - start)
            diffused = spot * np.exp(growth - variance / 2 + np.sqrt(variance) * shock)
            if (
                "beta" in keys
            ):  # A normal step, absorbed at zero, since the logarithm's would stall.
                growing = math.exp(growth) + np.sqrt(variance) * shock
                hit = variance * np.log(self._random.uniform(size=_PATHS)) < -2 * growing
                diffused = np.where(hit, 0.0, spot * growing)
            jumps, mean = self._jumps(end - start)
            spot = diffused * np.exp(jumps - mean)
            for time, share in keys.get("proportional_dividends", ()):
                spot = spot * (1 - share * (time == end))
            for time, cash in keys.get("cash_dividends", ()):
                spot = np.maximum(spot - cash * (time == end), 0.0)
            yield spot, diffused * math.exp(-mean), variance

    def _variance(self, start: float, end: float, spot: np.ndarray, v: np.ndarray) -> np.ndarray:
        keys = self._keys
        if "v0" in keys:
            return formula(keys.get("leverage", "1"), S=spot) ** 2 * v * (end - start)
        if isinstance(keys.get("vol"), str):  # A product of a skew and a term structure.
            t = start + (end - start) * (np.arange(_TIMES_IN_A_STEP) + 0.5) / _TIMES_IN_A_STEP
            skew = formula(keys["vol"], S=spot, t=0.0) / formula(keys["vol"], S=keys["spot"], t=0.0)
            return skew**2 * np.mean(formula(keys["vol"], S=keys["spot"], t=t) ** 2) * (end - start)
        total = _total(keys, "sigma" if "beta" in keys else "vol", "vol_curve", power=2)
        return (total(end) - total(start)) * spot ** (2 * keys.get("beta", 1.0) - 2)

    def _jumps(self, duration: float) -> tuple[Any, float]:
        """The sum of the jumps of the logarithm, and the growth that makes up for them."""
        if not (law := self._keys.get("jumps")):
            return 0.0, 0.0
        random, expected = self._random, law["intensity"] * duration
        count = random.poisson(expected, _PATHS)
        if law["kind"] == "merton":
            sizes = random.normal(count * law["mean"], np.sqrt(count) * law["vol"])
            return sizes, expected * math.expm1(law["mean"] + law["vol"] ** 2 / 2)
        p, up, down = law["up_probability"], law["up_rate"], law["down_rate"]
        rises = random.binomial(count, p)
        sizes = random.gamma(rises) / up - random.gamma(count - rises) / down
        return sizes, expected * (p * up / (up - 1) + (1 - p) * down / (down + 1) - 1)

    def survival(self, keys: Keys) -> np.ndarray:
        """As [time, path], the chance of no hit so far. Between times it is a Brownian bridge's."""
        low, high = keys.get("lower_barrier", 0.0), keys.get("upper_barrier", math.inf)
        inside = ((self.spots > low) | (low == 0)) & (self.spots < high)
        if isinstance(dates := keys.get("monitoring"), list):
            return np.cumprod(inside | ~np.isin(self.times, dates)[:, None], axis=0)
        window = keys.get("window_start", 0.0), keys.get("window_end", math.inf)
        watched = (self.times >= window[0]) & (self.times <= window[1])
        chances, within = (inside | ~watched[:, None]).astype(float), watched[1:] & watched[:-1]
        for level in (each for each in (low, high) if 0 < each < math.inf):
            with np.errstate(all="ignore"):
                product = np.log(self.spots[:-1] / level) * np.log(self.diffused / level)
                missed = np.nan_to_num(-np.expm1(-2 * product.clip(0) / self.variances), nan=1.0)
            chances[1:][within] *= missed[within]
        return np.cumprod(chances, axis=0)


def _with_barriers(contract: Recipe, paths: _Paths) -> np.ndarray:
    keys, last, discounts = contract.keys, paths.spots[-1], paths.discounts
    alive = paths.survival(keys)
    at_the_hit = discounts[1:] @ -np.diff(alive, axis=0)
    if contract.name.endswith("Touch"):
        if keys.get("pay") == "hit":
            return keys["payout"] * at_the_hit
        paying = alive[-1] if contract.name == "NoTouch" else 1 - alive[-1]
        return keys["payout"] * discounts[-1] * paying
    if contract.name == "Payoff":
        payoff = formula(keys["payoff"], S=last)
    else:
        gain = (last - keys["strike"]) * (1 if keys["type"] == "call" else -1)
        payoff = (gain > 0) * (gain if contract.name == "Option" else keys.get("payout", last))
    rebate = keys.get("rebate", 0.0)
    if keys.get("knock") == "in":
        return discounts[-1] * (payoff * (1 - alive[-1]) + rebate * alive[-1])
    return discounts[-1] * payoff * alive[-1] + rebate * at_the_hit


def _asian(contract: Recipe, paths: _Paths) -> np.ndarray:
    keys = contract.keys
    if isinstance(keys["fixings"], str):
        first = paths.at(keys["start"])
        ends = paths.spots[first:-1] + paths.diffused[first:]
        mean = np.diff(paths.times[first:]) @ ends / 2 / (keys["maturity"] - keys["start"])
    else:
        mean = paths.spots[[paths.at(time) for time in keys["fixings"]]].mean(axis=0)
    gain = (mean - keys["strike"]) * (1 if keys["type"] == "call" else -1)
    return paths.discounts[-1] * gain.clip(0)


def _note(contract: Recipe, paths: _Paths) -> np.ndarray:
    keys, total, alive, missed = contract.keys, 0.0, True, 0
    (initial,), level = keys["initial"], keys["knock_in_level"]
    for time, call_level in zip(keys["observations"], keys["autocall_level"], strict=True):
        p, discount = paths.spots[paths.at(time)] / initial, paths.discounts[paths.at(time)]
        paid, called = p >= keys["coupon_level"], p >= call_level
        total = total + discount * alive * (paid * keys["coupon"] * (1 + missed) + called)
        alive, missed = alive & ~called, np.where(paid, 0, missed + keys["memory"])
    continuous = keys["knock_in"] == "continuous"
    safe = paths.survival({"lower_barrier": level * initial})[-1] if continuous else p >= level
    return keys["notional"] * (total + discount * alive * (safe + (1 - safe) * np.minimum(p, 1)))


_PAYMENTS = {"Asian": _asian, "Autocallable": _note}
