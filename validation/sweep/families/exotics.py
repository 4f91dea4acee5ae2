"""Families of the sweep: barriers on dates, Asians, autocallables and bonds with rights."""

from collections.abc import Callable
from functools import partial

import numpy as np

from validation.recipes import Keys, Recipe
from validation.references import averages, exotics, worst_of
from validation.sweep.draws import Case, Draw, Family, exactly


def _lognormal(draw: Draw) -> tuple[Recipe, Keys]:
    """A model, and its keys as the references take them."""
    keys = {"spot": 100.0, "vol": draw.scale(0.1, 0.6), **draw.carry()}
    return Recipe("BlackScholes", **keys), keys


def _merton(draw: Draw) -> tuple[Recipe, Keys]:
    jumps = {"kind": "merton", "intensity": draw.scale(0.1, 1.5), "mean": draw.between(-0.2, 0.03)}
    keys = _lognormal(draw)[1] | {"jumps": jumps | {"vol": draw.scale(0.05, 0.2)}}
    return Recipe("BlackScholes", **keys), keys


def _local_vol(draw: Draw) -> tuple[Recipe, Keys]:
    keys, skew, fading = _lognormal(draw)[1], draw.between(-0.2, 0.5), draw.between(0, 1)
    level = keys["vol"]
    formula = f"{level} * (1 + {skew} * tanh((100 - S) / 40) * exp(-{fading} * t))"

    def vol(t: float, spot: float) -> float:
        return level * (1 + skew * np.tanh((100 - spot) / 40) * np.exp(-fading * t))

    return Recipe("LocalVol", **keys | {"vol": formula}), keys | {"vol": vol}


def _heston(draw: Draw) -> tuple[Recipe, None]:
    return Recipe("Heston", **draw.heston()[0]), None


type Models = Callable[[Draw], tuple[Recipe, Keys | None]]


def _case(
    model: Recipe, keys: Keys | None, contract: Recipe, size: float, price: Callable, **more: object
) -> Case:
    def reference(accuracy: float) -> object:
        return price(keys, **contract.keys | more, accuracy=accuracy)

    return Case(model, contract, size, keys and reference)


def _barrier(models: Models, draw: Draw) -> Case:
    model, keys = models(draw)
    terms = draw.terms(100.0, 0.3, longest=3)
    maturity = terms["maturity"]
    terms |= draw.barriers(100.0, 0.3, maturity, nearest=0.1)
    if "jumps" in model.keys or draw.pick(True, False):
        dates = draw.dates(maturity, (2, 4, 12, 50 if model.name != "LocalVol" else 25))
        terms["monitoring"] = dates + [maturity] * draw.pick(0, 1)
    else:
        terms["window_start"] = maturity * draw.pick(0, draw.between(0.05, 0.5))
        terms["window_end"] = maturity * draw.pick(1, draw.between(0.55, 0.95))
    if (kind := draw.pick("option", "option", "cash", "asset", "hit", "maturity")) == "option":
        terms |= {"knock": draw.pick("out", "in"), "rebate": draw.pick(0, 2)}
        return _case(model, keys, Recipe("Option", **terms), 100.0, exotics.barrier)
    if kind in ("cash", "asset"):
        digital = Recipe("Digital", **terms, knock=draw.pick("out", "in"), paid_in=kind)
        return _case(model, keys, digital, 1.0 if kind == "cash" else 100.0, exotics.barrier)
    del terms["type"], terms["strike"]
    return _case(model, keys, Recipe("OneTouch", **terms, pay=kind), 1.0, exotics.one_touch)


def _note(draw: Draw, counts: tuple[int, ...]) -> Keys:
    count, period = draw.pick(*counts), draw.pick(0.25, 0.5)
    observations = period * (np.arange(count) + draw.pick(1.0, draw.scale(0.03, 1)))
    first, step = draw.between(0.95, 1.1), draw.pick(0, draw.between(0, 0.2) / count)
    return {
        "notional": 100.0,
        "maturity": observations[-1],
        "observations": observations,
        "autocall_level": first - step * np.arange(count),
        "coupon": period * draw.between(0.03, 0.15),
        "coupon_level": draw.between(0.55, 0.8),
        "memory": draw.pick(True, False),
        "knock_in_level": draw.between(0.5, 0.7),
    }


def _autocallable(models: Models, draw: Draw) -> Case:
    (model, keys), terms = models(draw), _note(draw, (2, 4, 8, 12))
    if "jumps" not in model.keys:
        terms["knock_in"] = draw.pick("maturity", "continuous")
    if draw.pick(True, False):
        terms["initial"] = draw.between(80, 135)
        terms["missed_coupons"] = draw.pick(0, 3) * terms["memory"]
        terms["knocked_in"] = terms.get("knock_in") == "continuous" and draw.pick(True, False)
    return _case(model, keys, Recipe("Autocallable", **terms), 100.0, exotics.autocallable)


def _several_assets(draw: Draw, assets: int, closest: float) -> Keys:
    """One factor explains up to the share `closest` of each deviation, at times with a minus."""
    loadings = np.array(
        [draw.between(0.3, closest) * draw.pick(1, 1, 1, -1) for _ in range(assets)]
    )
    return {
        "spot": [draw.scale(10, 500) for _ in range(assets)],
        "vol": [draw.scale(0.15, 0.45) for _ in range(assets)],
        "correlation": np.where(np.eye(assets), 1, np.outer(loadings, loadings)).tolist(),
        **draw.carry(),
    }


def _worst_of_note(draw: Draw, keys: Keys, counts: tuple[int, ...]) -> Keys:
    """The references need a first period that is not far shorter than the others."""
    count = draw.pick(*counts)
    period = 1 / 12 if count > 20 else draw.pick(0.25, 0.5) if count < 12 else 0.25
    observations = period * (np.arange(count) + draw.pick(1.0, draw.between(0.6, 1)))
    terms = _note(draw, (count,)) | {"maturity": observations[-1], "observations": observations}
    return terms | {
        "coupon": period * draw.between(0.03, 0.15),
        "coupon_level": draw.between(0.55, 0.75),
        "initial": [spot * draw.pick(1, draw.between(0.85, 1.2)) for spot in keys["spot"]],
    }


def _worst_of(assets: int, counts: tuple[int, ...], closest: float, draw: Draw) -> Case:
    """Lognormal assets, or in a third of the draws a local volatility with a known law."""
    keys = _several_assets(draw, assets, closest)
    note = Recipe("Autocallable", **_worst_of_note(draw, keys, counts))
    model, motion = Recipe("BlackScholes", **keys), worst_of.lognormal_motion
    if draw.pick(False, False, True):
        keys["vol"] = [vol / 1.5 for vol in keys["vol"]]
        model = Recipe("LocalVol", **keys | {"vol": worst_of.mixture_formulas(**keys)})
        motion = worst_of.mixture_motion

    def reference(accuracy: float) -> object:
        return worst_of.autocallable(keys, **note.keys, accuracy=accuracy, motion=motion)

    return Case(model, note, 100.0, reference)


def _worst_of_knocked_in(draw: Draw) -> Case:
    keys = _several_assets(draw, 2, 0.95)
    terms = _worst_of_note(draw, keys, (4, 12, 24)) | {"knock_in": "continuous"}
    return Case(Recipe("BlackScholes", **keys), Recipe("Autocallable", **terms), 100.0)


def _asian_terms(draw: Draw, vol: float) -> Keys:
    terms = draw.terms(100.0, vol / 2, longest=5)
    dates = [*draw.dates(terms["maturity"]), terms["maturity"]]
    late = [terms["maturity"] * (0.8 + 0.05 * place) for place in range(4)]
    return terms | {"fixings": draw.pick(dates, dates, late, "continuous")}


def _asian(models: Models, draw: Draw) -> Case:
    model, keys = models(draw)
    terms = _asian_terms(draw, 0.3)
    if "jumps" in model.keys:  # The reference needs a fine mesh over all that jumps reach.
        terms["maturity"] = maturity = draw.between(1, 3)
        terms["fixings"] = np.linspace(0, maturity, draw.pick(2, 5, 13))[1:]
    exact = keys and exactly(averages.asian, averages.by_recursion, **keys, **terms)
    return Case(model, Recipe("Asian", **terms), 100.0, exact)


def _asian_square_root(draw: Draw) -> Case:
    keys = {"spot": 100.0, "sigma": 10 * draw.scale(0.1, 0.4), **draw.carry()}
    terms = _asian_terms(draw, keys["sigma"] / 10)
    exact = exactly(averages.asian, averages.by_transform, **keys, **terms)
    return Case(Recipe("CEV", **keys, beta=0.5), Recipe("Asian", **terms), 100.0, exact)


def _rights(draw: Draw) -> Keys:
    maturity, frequency = draw.pick(2, 3, 5, 7), draw.pick(1, 2)
    terms = {"face": 100.0, "maturity": maturity, "frequency": frequency}
    terms |= {"coupon": draw.between(0, 0.06), "spread": draw.pick(0, 0, draw.between(0, 0.02))}
    if draw.pick(True, False):
        terms["put_schedule"] = [[draw.pick(1, 1.25), draw.between(95, 103)]]
    if draw.pick(True, False):
        return terms | {"call_periods": [[draw.pick(0, 1, 1.5), maturity, draw.between(103, 115)]]}
    return terms | {"call_schedule": [[year, 108 - year] for year in range(1, maturity)]}


def _convertible(models: Models, draw: Draw) -> Case:
    (model, keys), terms = models(draw), _rights(draw)
    if draw.between(0, 1) < 0.3:
        model, keys = model.but(dividend_yield=0.0), keys and keys | {"dividend_yield": 0.0}
    terms |= {"conversion_ratio": draw.between(0.6, 1.1), "recovery": draw.between(0, 0.5)}
    terms["hazard_rate"] = draw.pick(0, draw.scale(0.005, 0.1))
    if draw.pick(True, False):
        terms["call_trigger"] = draw.between(125, 150) / terms["conversion_ratio"]
    elif keys and "call_periods" in terms:  # Only then is the reference of order two.
        terms["coupon"] = 0.0
    return _case(model, keys, Recipe("Convertible", **terms), 100.0, exotics.convertible)


def _called_with_interest(draw: Draw) -> Case:
    terms = _rights(draw) | {"conversion_ratio": draw.between(0.6, 1.1), "call_schedule": []}
    terms["call_periods"] = [[draw.pick(0, 1), terms["maturity"], draw.between(103, 115)]]
    return Case(_lognormal(draw)[0], Recipe("Convertible", **terms), 100.0)


def _bond(draw: Draw) -> Case:
    keys = {"r0": draw.between(0.01, 0.06), "kappa": draw.scale(0.1, 1)}
    keys |= {"theta": draw.between(0.02, 0.06), "sigma": draw.scale(0.005, 0.02)}
    name, power = draw.pick(("Vasicek", 0.0), ("CIR", 0.5))
    keys["sigma"] *= 3 if power else 1
    terms = _rights(draw)
    for row in terms.get("call_periods", terms.get("call_schedule")):
        row[-1] = 100 + (row[-1] - 103) / 6

    def reference(accuracy: float) -> object:
        return exotics.bond(**keys, power=power, **terms, accuracy=accuracy)

    return Case(Recipe(name, **keys), Recipe("Bond", **terms), 100.0, reference)


_EXACT, _DIFFERENCES, _SERIES = "recursive quadrature", "finite differences", "Fourier series"
_BOTH = f"{_EXACT}, {_DIFFERENCES}"
FAMILIES = [
    Family(f"exotic-{name}", title, case, digits, draws, reference)
    for name, title, case, digits, draws, reference in [
        (
            "barrier",
            "barriers on dates or in windows, touches, digitals",
            partial(_barrier, _lognormal),
            (3, 7),
            80,
            _BOTH,
        ),
        (
            "barrier-merton",
            "the same on dates, Merton",
            partial(_barrier, _merton),
            (3, 7),
            20,
            _EXACT,
        ),
        (
            "barrier-local",
            "the same, local volatility",
            partial(_barrier, _local_vol),
            (3, 6),
            30,
            _DIFFERENCES,
        ),
        ("note", "autocallables", partial(_autocallable, _lognormal), (3, 8), 80, _EXACT),
        (
            "note-merton",
            "autocallables, Merton",
            partial(_autocallable, _merton),
            (3, 7),
            20,
            _EXACT,
        ),
        (
            "note-local",
            "autocallables, local volatility",
            partial(_autocallable, _local_vol),
            (3, 6),
            30,
            _DIFFERENCES,
        ),
        ("note-heston", "autocallables, Heston", partial(_autocallable, _heston), (3, 5), 6, None),
        (
            "note-worst-2",
            "autocallables, worst of two",
            partial(_worst_of, 2, (2, 6, 12, 36, 60), 0.99),
            (3, 6),
            40,
            _SERIES,
        ),
        (
            "note-worst-3",
            "autocallables, worst of three",
            partial(_worst_of, 3, (4, 6, 12, 20, 36), 0.9),
            (4, 4),
            20,
            _SERIES,
        ),
        (
            "note-worst-4",
            "autocallables, worst of four",
            partial(_worst_of, 4, (2, 4, 6), 0.8),
            (3, 4),
            6,
            _SERIES,
        ),
        (
            "note-worst-watched",
            "autocallables, worst of two, continuous knock-in",
            _worst_of_knocked_in,
            (3, 4),
            10,
            None,
        ),
        ("asian", "Asians", partial(_asian, _lognormal), (3, 7), 80, _EXACT),
        ("asian-merton", "Asians, Merton", partial(_asian, _merton), (3, 6), 15, _EXACT),
        (
            "asian-cev",
            "Asians, CEV with β = ½",
            _asian_square_root,
            (3, 6),
            30,
            "Laplace inversion",
        ),
        ("asian-heston", "Asians, Heston", partial(_asian, _heston), (3, 5), 6, None),
        (
            "convertible",
            "convertibles",
            partial(_convertible, _lognormal),
            (3, 5),
            30,
            _DIFFERENCES,
        ),
        (
            "convertible-local",
            "convertibles, local volatility",
            partial(_convertible, _local_vol),
            (3, 5),
            15,
            _DIFFERENCES,
        ),
        (
            "convertible-accruing",
            "convertibles callable with accrued interest",
            _called_with_interest,
            (3, 5),
            10,
            None,
        ),
        ("bond", "bonds with puts, call periods and spreads", _bond, (3, 6), 30, _DIFFERENCES),
    ]
]
