"""What users ask of a combination, each with a check that does not share its code path.

Few combinations have an outside price. So a price is compared with splitfem's own at a far tighter
tolerance, with Monte Carlo, and with identities. All that is derived from a price is compared with
pricing again.
"""

import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import splitfem as sf
from validation.recipes import Recipe
from validation.references.estimate import Estimate
from validation.sweep.combinations import bonds, contracts, models, other_engine
from validation.sweep.combinations.contracts import SIZE
from validation.sweep.combinations.models import SPOT, Market
from validation.sweep.combinations.simulation import can_simulate, simulated
from validation.sweep.draws import Answer, Comparison, Draw, Question

# Of the tolerance: what a price that serves as a reference is asked for, and its limit in seconds.
_TIGHTER, _REFERENCE_SECONDS = 0.05, 1.5
# A difference quotient is refined until its doubt is this share of the error allowed.
_SURE, _HALVINGS = 0.3, 3
# The digits of the tolerance, by the factors; an early exercise or an average counts as half a one.
_DIGITS = {1: (3, 4, 5, 6), 1.5: (3, 4, 5), 2: (3, 4), 2.5: (3,), 3: (3,)}
_VOLATILITY_KEYS = ("vol", "vol_curve", "sigma", "alpha")
# The contracts of a book, and the moves by which the errors of their Greeks are weighed.
_BOOK = 4
_MOVES = {
    "delta": SPOT / 100,
    "gamma": (SPOT / 100) ** 2,
    "theta": 1 / 365,
    "vega": 0.01,
    "rho": 0.001,
}


def _drawn(draw: Draw, suits: Callable[[Market, Recipe], Any] = lambda *_: True) -> Any:
    """A market, a contract and a tolerance."""
    while True:
        maturity = draw.scale(0.2, 3)
        market = models.draw_market(draw, maturity)
        contract = contracts.draw_contract(draw, market, maturity)
        if suits(market, contract):
            dear = _is_american(contract) or (contract.name == "Asian" and not market.scales)
            return market, contract, SIZE * 10.0 ** -draw.pick(*_DIGITS[market.factors + dear / 2])


def _is_american(contract: Recipe) -> bool:
    keys = contract.keys
    return (
        keys.get("exercise") == "american" or "conversion_ratio" in keys or "call_periods" in keys
    )


def _by_elements(model: Recipe, contract: Recipe, tolerance: float, *greeks: str) -> sf.Result:
    """Outside a batch, so that batches are checked by other code."""
    solver = sf.Solver(tolerance=tolerance, max_seconds=_REFERENCE_SECONDS, batches=False)
    return sf.price(model.make(), contract.make(), greeks=greeks, solver=solver)


def _tight(model: Recipe, contract: Recipe, tolerance: float) -> Estimate:
    try:
        found = _by_elements(model, contract, tolerance)
    except sf.SolverError:
        return Estimate(0.0, math.inf)
    return Estimate(found.price, found.error_estimate)


def _priced(
    market: Market, contract: Recipe, tolerance: float, solver: sf.Solver, *greeks: str
) -> Any:
    call = f"sf.price({market.model}, {contract}, tolerance={tolerance!r}, greeks={list(greeks)})"
    keys = {"tolerance": tolerance, "greeks": greeks, "solver": solver}
    return call, lambda: sf.price(market.model.make(), contract.make(), **keys)


def price(draw: Draw, solver: sf.Solver) -> Answer:
    market, contract, tolerance = _drawn(draw)

    def compared(found: sf.Result) -> Iterator[Comparison]:
        model, keys, tight = market.built_in, contract.keys, _TIGHTER * tolerance
        yield Comparison("price", found.price, _tight(model, contract, tight), tolerance)
        if can_simulate(model, contract):
            truth = simulated(model, contract, SIZE)
            yield Comparison("Monte Carlo", found.price, truth, tolerance, rough=True)
        if keys.get("exercise", "european") != "european":
            least = _tight(model, contract.but(exercise="european"), tolerance)
            below = min(found.price, least.value)
            yield Comparison("at least the European", below, least, tolerance, rough=True)
        elif "knock" in keys and not keys["rebate"]:
            other = contract.but(knock="in" if keys["knock"] == "out" else "out")
            own = [
                key for key in keys if key.startswith(("lower", "upper", "monitoring", "window"))
            ]
            plain = contract.without("knock", "rebate", *own)
            whole, rest = (_tight(model, each, tolerance / 4) for each in (plain, other))
            truth = Estimate(whole.value - rest.value, whole.accuracy + rest.accuracy)
            yield Comparison("in-out parity", found.price, truth, tolerance, rough=True)

    return Answer(*_priced(market, contract, tolerance, solver), compared)


def engines(draw: Draw, solver: sf.Solver) -> Answer:
    tolerance = SIZE * 10.0 ** -draw.pick(3, 4, 5)
    market, contract, truth = other_engine.drawn(draw, draw.scale(0.2, 3))
    return Answer(
        *_priced(market, contract, tolerance, solver),
        lambda found: [Comparison("price", found.price, truth, tolerance)],
    )


def dated_bond(draw: Draw, solver: sf.Solver) -> Answer:
    (model, bond), tolerance = bonds.drawn(draw), SIZE * 10.0 ** -draw.pick(4, 5, 6)

    def compared(found: sf.Result) -> Iterator[Comparison]:
        figures = {"price": found.price, **found.details}
        for name, truth in bonds.by_quantlib(model, bond).items():
            yield Comparison(name, figures[name], Estimate(truth, 0.0), tolerance)

    return Answer(*_priced(Market(model, model, None, 1), bond, tolerance, solver), compared)


def _derivative(
    moved: Callable[[float], tuple[Recipe, Recipe]], step: float, order: int, allowed: float
) -> Estimate:
    """By central differences of prices, extrapolated."""
    best, quotients, limits = Estimate(0.0, math.inf), [], []
    for h in (step / 2**halvings for halvings in range(_HALVINGS + 1)):
        tolerance = _TIGHTER * allowed * h**order / order
        weights = {-h: -0.5, h: 0.5} if order == 1 else {-h: 1, 0.0: -2, h: 1}
        prices = {change: _tight(*moved(change), tolerance) for change in weights}
        quotients.append(sum(w * prices[x].value for x, w in weights.items()) / h**order)
        noise = sum(abs(w) * prices[x].accuracy for x, w in weights.items()) / h**order
        if len(quotients) > 1:
            limits.append(quotients[-1] + (quotients[-1] - quotients[-2]) / 3)
            change = limits[-1] - (limits[-2] if len(limits) > 1 else quotients[-1])
            best = min(
                best, Estimate(limits[-1], abs(change) + 2 * noise), key=lambda e: e.accuracy
            )
        if best.accuracy < _SURE * allowed or noise > allowed:
            break
    return best


def _allowed(value: float, move: float, tolerance: float, contract: Recipe) -> float:
    """The error that the manual promises for a Greek."""
    relative = min(max(100 * tolerance / SIZE, 1e-3 * _is_american(contract)), 0.01)
    return max(tolerance / move, relative * abs(value))


def _shifted(value: Any, change: float) -> Any:
    """A number, pieces, a curve, a formula or a list of numbers, all moved alike."""
    if isinstance(value, dict):
        return value | {"values": [each + change for each in value["values"]]}
    if isinstance(value, list):
        return [[x[0], x[1] + change] if isinstance(x, list) else x + change for x in value]
    return f"{value} + {change!r}" if isinstance(value, str) else value + change


def _moved(model: Recipe, keys: tuple[str, ...], change: float) -> Recipe:
    return model.but(**{k: _shifted(v, change) for k, v in model.keys.items() if k in keys})


def greek(draw: Draw, solver: sf.Solver) -> Answer:
    name = draw.pick("delta", "gamma", "theta", "vega", "rho")

    def suits(market: Market, contract: Recipe) -> bool:
        """Whether that Greek is the derivative by a change of the keys."""
        model, begun = market.built_in, contract.keys.get("start") == 0
        if market.assets > 1 or market.factors > 2 or "implied_vols" in model.keys:
            return False
        if name == "vega":
            plain = model.name in ("BlackScholes", "Vasicek", "HullWhite") and market.factors == 1
            return plain and market.model is model
        if name == "rho":
            return model.name not in ("Vasicek", "CIR") and market.model is model
        return market.vol is not None and not (name == "theta" and begun)

    market, contract, tolerance = _drawn(draw, suits)
    model, order = market.built_in, 1 + (name == "gamma")
    step, keys = {
        "theta": (1 / 365, ()),
        "vega": (0.01 if market.vol else 0.001, _VOLATILITY_KEYS),
        "rho": (0.001, ("rate", "curve", "projection_curve")),
    }.get(name, (0.01 * SPOT, ("spot", "forward")))

    def moved(change: float) -> tuple[Recipe, Recipe]:
        if name == "theta":
            return models.aged(model, change), contracts.aged(contract, change)
        return _moved(model, keys, change), contract

    def compared(found: sf.Result) -> Iterator[Comparison]:
        value = found.greeks[name]
        allowed = _allowed(value, step**order, tolerance, contract)
        # A date may be a day and a half away.
        truth = _derivative(moved, step / (2 if name == "theta" else 1), order, allowed)
        yield Comparison(name, value, truth, allowed)

    return Answer(*_priced(market, contract, tolerance, solver, name), compared)


def batch(draw: Draw, solver: sf.Solver) -> Answer:
    """A book of options, digitals and touches on one spot, with a Greek or without."""
    while (market := models.draw_market(draw, horizon := draw.scale(0.05, 5))).factors > 1 or (
        market.vol is None or "jumps" in market.built_in.keys
    ):
        pass
    maturities = [horizon * draw.pick(1.0, draw.between(0.1, 1)) for _ in range(_BOOK)]
    book = [contracts.draw_for_a_batch(draw, market, maturity) for maturity in maturities]
    tolerance = SIZE * 10.0 ** -draw.between(3, 6)
    greeks = draw.pick([], [draw.pick(*_MOVES)])
    keys = {"tolerance": tolerance, "greeks": greeks}

    def find() -> Any:
        results = sf.price(
            market.model.make(), [each.make() for each in book], solver=solver, **keys
        )
        messages = [each.message for each in results if not each.converged]
        return SimpleNamespace(converged=not messages, messages=messages, results=results)

    def compared(found: Any) -> Iterator[Comparison]:
        for place, (contract, own) in enumerate(zip(book, found.results, strict=True)):
            truth = _tight(market.model, contract, _TIGHTER * tolerance)
            yield Comparison(f"price {place}", own.price, truth, tolerance)
            for name, value in own.greeks.items():
                other = _by_elements(market.model, contract, _TIGHTER * tolerance, name)
                truth = Estimate(other.greeks[name], other.greek_errors[name])
                # CEV's vega is by its `sigma`, which is not in the units of a volatility.
                scaled = name == "vega" and market.model.name == "CEV"
                move = _MOVES[name] * (SPOT ** (1 - market.model.keys["beta"]) if scaled else 1)
                allowed = _allowed(value, move, tolerance, contract)
                yield Comparison(f"{name} {place}", value, truth, allowed, rough=True)

    return Answer(
        f"sf.price({market.model}, [{', '.join(map(str, book))}], **{keys})", find, compared
    )


def _numbers(market: Market) -> dict[str, float]:
    """The model's plain parameters that can move either way, with their small moves."""
    keys = market.model.keys
    numbers = keys.get("parameters", keys) | {
        f"jumps.{key}": value for key, value in (keys.get("jumps") or {}).items()
    }
    fixed = {"rate": 0.001, "dividend_yield": 0.001, "r0": 0.001, "rho": 0.02, "correlation": 0.02}
    fixed |= {"theta": 0.001} if market.vol is None else {}
    free = ("vol", "sigma", "kappa", "theta", "v0", "alpha", "nu", "jumps.intensity", "jumps.vol")
    return {
        key: fixed.get(key, 0.05 * value)
        for key, value in numbers.items()
        if isinstance(value, float) and (key in fixed or key in free)
    }


def _with_parameter(model: Recipe, name: str, change: float) -> Recipe:
    table, _, key = name.rpartition(".")
    if table := table or "parameters" * ("parameters" in model.keys):
        return model.but(**{table: model.keys[table] | {key: model.keys[table][key] + change}})
    return _moved(model, (name,), change)


def sensitivity(draw: Draw, solver: sf.Solver) -> Answer:
    market, contract, tolerance = _drawn(draw, lambda each, _: each.factors < 3 and _numbers(each))
    name, move = draw.pick(*_numbers(market).items())

    def compared(found: sf.Result) -> Iterator[Comparison]:
        allowed = _allowed(value := found.sensitivities[name], move, tolerance, contract)
        truth = _derivative(
            lambda change: (_with_parameter(market.model, name, change), contract), move, 1, allowed
        )
        yield Comparison(name, value, truth, allowed)

    return Answer(*_priced(market, contract, tolerance, solver, f"parameters.{name}"), compared)


def ladder(draw: Draw, solver: sf.Solver) -> Answer:
    market, contract, tolerance = _drawn(
        draw, lambda each, _: each.factors < 3 and "implied_vols" not in each.built_in.keys
    )
    model, spot_move, vol_move = market.built_in, 0.0, 0.0
    if market.vol is not None:
        spot_move = draw.between(-0.15, 0.15)
        for key in model.keys.keys() & {"spot", "forward"}:
            spots = [SPOT * (1 + spot_move)] * market.assets
            model = model.but(**{key: spots if market.assets > 1 else spots[0]})
    if model.name == "BlackScholes" or market.vol is None:
        vol_move = draw.between(-0.2, 0.4) * (0.1 if market.vol else 0.004)
        model = _moved(model, _VOLATILITY_KEYS, vol_move)
    keys = {
        "spot_moves": [spot_move],
        "vol_moves": [vol_move],
        "tolerance": tolerance,
        "greeks": (),
    }

    def compared(found: Any) -> Iterator[Comparison]:
        truth = _tight(model, contract, _TIGHTER * tolerance)
        yield Comparison("scenario", found.value, truth, tolerance)

    return Answer(
        f"sf.risk({market.model}, [{contract}], **{keys})",
        lambda: sf.risk(market.model.make(), [contract.make()], solver=solver, **keys).ladder[0],
        compared,
    )


def implied_volatility(draw: Draw, solver: sf.Solver) -> Answer:
    """The price at the true volatility is the quote, so that volatility must come back."""
    tolerance = 10.0 ** -draw.pick(4, 5)
    while True:
        maturity = draw.scale(0.2, 3)
        market = models.black_scholes(draw, maturity)
        model = market.built_in.without("vol_curve", "jumps", "quanto").but(vol=market.vol)
        style = draw.pick("american", contracts.exercise(draw, maturity))
        option = Recipe("Option", exercise=style, **contracts.terms(draw, market, maturity))
        prices = [_tight(_moved(model, ("vol",), h), option, 1e-3).value for h in (-0.005, 0)]
        # Where the option is about to be exercised, a price says little of the volatility.
        if (vega := (prices[1] - prices[0]) / 0.005) > 0.03 * SPOT:
            break
    quote = _tight(model, option, _TIGHTER * tolerance * vega)
    guess, quoted = model.but(vol=0.2), option.but(quote=quote.value)
    truth = Estimate(market.vol, quote.accuracy / vega)
    return Answer(
        f"sf.implied_vol({guess}, {quoted}, tolerance={tolerance!r})",
        lambda: sf.implied_vol(guess.make(), quoted.make(), tolerance=tolerance, solver=solver),
        lambda found: [Comparison("volatility", found.implied_vol, truth, tolerance)],
    )


def fit(draw: Draw, solver: sf.Solver) -> Answer:
    """One parameter is fitted to one price of the true model, so the fit must reproduce it."""
    while True:
        market, contract, tolerance = _drawn(draw, lambda own, _: own.factors < 3 and _numbers(own))
        name, move = draw.pick(*_numbers(market).items())
        # A yield starts from zero, where an American call is never exercised.
        start = -market.built_in.keys[name] if name == "dividend_yield" else draw.pick(-4, 4) * move
        path = [_with_parameter(market.model, name, share * start) for share in (0, 0.5, 1)]
        true, half, first = (_tight(each, contract, tolerance).value for each in path)
        # A local search needs a price that moves clearly, and in one direction.
        if abs(first - true) > 5 * tolerance and 0.3 < (half - true) / (first - true) < 0.7:
            break
    quoted = contract.but(quote=true)

    def compared(found: Any) -> Iterator[Comparison]:
        change = found.parameters[name] - _value_of(market.model, name)
        model = _with_parameter(market.model, name, change)
        truth = _tight(model, contract, _TIGHTER * tolerance)
        yield Comparison("fitted price", found.results[0].price, truth, tolerance)
        yield Comparison("quote", found.results[0].price, Estimate(true, 0.0), tolerance)

    return Answer(
        f"sf.calibrate({path[-1]}, [{quoted}], {name!r}, tolerance={tolerance!r})",
        lambda: sf.calibrate(
            path[-1].make(), [quoted.make()], name, tolerance=tolerance, solver=solver
        ),
        compared,
    )


def _value_of(model: Recipe, name: str) -> float:
    table, _, key = name.rpartition(".")
    return (model.keys[table] if table else model.keys.get("parameters", model.keys))[key]


QUESTIONS = [
    Question("any-price", "prices", price, (3, 6), 2600, "*tighter, Monte Carlo, identities*"),
    Question("any-batch", "books of four", batch, (3, 6), 400, "*spectral elements*"),
    Question("any-engine", "prices by `solve`", engines, (3, 5), 50, "the FEniCSx solver"),
    Question("any-bond", "dated bonds", dated_bond, (4, 6), 200, "QuantLib"),
    Question("any-greek", "Greeks", greek, (3, 6), 700, "*pricing again*"),
    Question("any-sensitivity", "sensitivities", sensitivity, (3, 6), 500, "*pricing again*"),
    Question("any-ladder", "ladders", ladder, (3, 6), 500, "*pricing again*"),
    Question("any-implied", "implied volatilities", implied_volatility, (4, 5), 400, "*the truth*"),
    Question("any-fit", "fits", fit, (3, 6), 250, "*pricing again*"),
]
