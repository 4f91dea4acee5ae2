"""Draw any contract that suits a market."""

import math

from validation.recipes import Keys, Recipe
from validation.sweep.combinations.models import SPOT, Market
from validation.sweep.draws import Draw

# Every contract is scaled to this size.
SIZE = 100.0
_TIMES = ("maturity", "start", "window_start", "window_end")
_LISTS_OF_TIMES = ("monitoring", "exercise", "fixings", "observations")


def draw_contract(draw: Draw, market: Market, maturity: float) -> Recipe:
    if market.vol is None:
        return _on_rates(draw, maturity)
    if market.assets > 1:
        return draw.weighted({_on_two_assets: 4, _note: 1})(draw, market, maturity)
    if market.factors > 2:
        return Recipe("Option", **terms(draw, market, maturity))
    weights = {_option: 10, _digital: 2, _touch: 2, _payoff: 1, _note: 2}
    # An average of a model that does not scale takes an axis of its own, and allows no jumps.
    if market.scales or (market.factors == 1 and "jumps" not in market.built_in.keys):
        weights[_asian] = 2
    if market.factors == 1:
        weights[_convertible] = 1
    return draw.weighted(weights)(draw, market, maturity)


def draw_for_a_batch(draw: Draw, market: Market, maturity: float) -> Recipe:
    return draw.weighted({_option: 10, _digital: 2, _touch: 2})(draw, market, maturity)


def terms(draw: Draw, market: Market, maturity: float) -> Keys:
    strike = SPOT * math.exp(draw.between(-1.2, 1.2) * market.vol * math.sqrt(maturity))
    return {"type": draw.pick("call", "put"), "strike": strike, "maturity": maturity}


def exercise(draw: Draw, maturity: float) -> str | list[float]:
    return draw.pick("european", "european", "american", draw.dates(maturity, (2, 4, 12)))


def _barriers(draw: Draw, market: Market, maturity: float) -> Keys:
    keys = draw.barriers(SPOT, market.vol, maturity, nearest=0.5)
    watched = [*draw.dates(maturity, (2, 4, 12)), maturity]
    window = {
        "window_start": maturity * draw.pick(0.0, draw.between(0.1, 0.4)),
        "window_end": maturity * draw.between(0.6, 1),
    }
    return keys | (window if draw.chance(0.12) else draw.pick({}, {"monitoring": watched}))


def _perhaps_barriers(draw: Draw, market: Market, maturity: float) -> Keys:
    if not draw.chance(0.45):
        return {}
    extra = {"knock": draw.pick("out", "out", "in"), "rebate": draw.pick(0.0, 0.0, 2.0)}
    return _barriers(draw, market, maturity) | extra


def _option(draw: Draw, market: Market, maturity: float) -> Recipe:
    keys = terms(draw, market, maturity) | _perhaps_barriers(draw, market, maturity)
    return Recipe("Option", exercise=exercise(draw, maturity), **keys)


def _digital(draw: Draw, market: Market, maturity: float) -> Recipe:
    paid = draw.pick({"payout": SIZE}, {"paid_in": "asset"})
    barriers = _perhaps_barriers(draw, market, maturity)
    return Recipe("Digital", **terms(draw, market, maturity), **paid, **barriers)


def _touch(draw: Draw, market: Market, maturity: float) -> Recipe:
    keys = {"maturity": maturity, "payout": SIZE, **_barriers(draw, market, maturity)}
    return draw.pick(
        Recipe("NoTouch", **keys), Recipe("OneTouch", pay=draw.pick("hit", "maturity"), **keys)
    )


def _payoff(draw: Draw, market: Market, maturity: float) -> Recipe:
    strike = terms(draw, market, maturity)["strike"]
    name = "F" if market.model.name == "SABR" else "S"
    shape = draw.pick("min(abs({0} - {1!r}), 30)", "max({1!r} - {0}, 0)^2 / 30")
    keys = {"maturity": maturity, "exercise": exercise(draw, maturity)}
    barriers = _perhaps_barriers(draw, market, maturity)
    return Recipe("Payoff", payoff=shape.format(name, strike), **keys, **barriers)


def _asian(draw: Draw, market: Market, maturity: float) -> Recipe:
    fixings = draw.pick(
        {"fixings": [*draw.dates(maturity, (2, 4, 12)), maturity]},
        {"fixings": "continuous", "start": maturity * draw.pick(0.0, draw.between(0.1, 0.5))},
    )
    return Recipe("Asian", **terms(draw, market, maturity), **fixings)


def _note(draw: Draw, market: Market, maturity: float) -> Recipe:
    observations = [*draw.dates(maturity, (2, 4, 6)), maturity]
    step = draw.pick(0.0, 0.0, 0.03)
    return Recipe(
        "Autocallable",
        notional=SIZE,
        maturity=maturity,
        observations=observations,
        autocall_level=[1.02 - step * place for place in range(len(observations))],
        coupon=draw.between(0.01, 0.05),
        coupon_level=draw.between(0.7, 0.85),
        memory=draw.chance(0.5),
        knock_in_level=draw.between(0.55, 0.7),
        knock_in="continuous" if market.factors == 1 and draw.chance(0.4) else "maturity",
        initial=[SPOT] * market.assets,
    )


def _convertible(draw: Draw, market: Market, maturity: float) -> Recipe:
    call = {"call_periods": [[maturity * draw.between(0.3, 0.7), maturity, 105.0]]}
    keys = draw.pick({}, call, call | {"call_trigger": 150.0})
    keys |= draw.pick({}, {"hazard_rate": draw.between(0.005, 0.05), "recovery": 0.4})
    ratio, coupon = draw.between(0.75, 1.0), draw.between(0, 0.05)
    return Recipe(
        "Convertible", face=SIZE, maturity=maturity, coupon=coupon, conversion_ratio=ratio, **keys
    )


def _on_two_assets(draw: Draw, market: Market, maturity: float) -> Recipe:
    keys = terms(draw, market, maturity) | draw.pick(
        {"weights": [1.0, draw.between(0.2, 1)], "strike": SPOT * draw.between(1.3, 1.8)},
        {"weights": [1.0, -1.0], "strike": draw.between(0, 10)},
        {"underlying": draw.pick("min", "max")},
    )
    if draw.chance(0.2):
        return Recipe("Digital", payout=SIZE, **keys)
    return Recipe("Option", exercise=exercise(draw, maturity), **keys)


def _on_rates(draw: Draw, horizon: float) -> Recipe:
    expiry, strike = max(round(2 * horizon), 1), draw.between(0.02, 0.06)
    end, frequency = expiry + draw.pick(2, 3, 5), draw.pick(1, 2)
    rights = draw.pick(
        {},
        {"call_schedule": [[t, 100.0] for t in range(expiry, end)]},
        {"call_periods": [[expiry, end, 101.0]], "spread": 0.004},
        {"put_schedule": [[expiry, 99.0]]},
    )
    swap = {"swap_maturity": end, "exercise": draw.pick("european", "bermudan")}
    legs = {"strike": strike, "frequency": frequency, "notional": SIZE}
    forward = SIZE * math.exp(-strike * (end - expiry))
    return draw.pick(
        Recipe("Bond", face=SIZE, coupon=strike, frequency=frequency, maturity=end, **rights),
        Recipe("Swaption", type=draw.pick("payer", "receiver"), maturity=expiry, **swap, **legs),
        Recipe(draw.pick("Cap", "Floor"), start=1.0, maturity=end, **legs),
        Recipe(
            "BondOption",
            type=draw.pick("call", "put"),
            strike=forward,
            maturity=expiry,
            bond_maturity=end,
            face=SIZE,
        ),
    )


def aged(contract: Recipe, age: float) -> Recipe:
    """The same dates, as seen that much later. What has begun today has still begun."""
    keys = dict(contract.keys)
    for key, value in contract.keys.items():
        if key in _TIMES and value:
            keys[key] = value - age
        elif key in _LISTS_OF_TIMES and not isinstance(value, str):
            keys[key] = [t - age for t in value]
        elif key == "call_periods":
            keys[key] = [[start - age, end - age, price] for start, end, price in value]
    return Recipe(contract.name, **keys)
