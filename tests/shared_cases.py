"""Levels that are solved whole and in parts. Run under MPI, this prints what each rank found."""

import json
import signal
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import splitfem as sf
from splitfem._io.journal.marches import SavedMarches
from splitfem._pricing.refinement import levels as solve_levels
from splitfem._pricing.refinement import partition as partition
from splitfem._pricing.refinement.controller import Refinement
from splitfem._pricing.refinement.partition import Partition
from splitfem._pricing.refinement.task import Task

WORLD = MPI.COMM_WORLD
HYBRID = {
    "state": {"S": 100, "v": 0.04, "r": 0.03},
    "drift": ["r*S", "1.5*(0.05 - v)", "0.3*(0.04 - r)"],
    "diffusion": ["sqrt(v)*S", "0.4*sqrt(v)", 0.02],
    "correlation": [[1, -0.5, 0.2], [-0.5, 1, 0.1], [0.2, 0.1, 1]],
    "discount": "r",
}
THREE = {"spot": [100, 95, 105], "vol": [0.2, 0.3, 0.25], "rate": 0.03, "correlation": 0.4}
FOUR = THREE | {"spot": [100, 95, 105, 98], "vol": [0.2, 0.3, 0.25, 0.22]}
JUMPS = {"kind": "merton", "intensity": 0.5, "mean": -0.1, "vol": 0.15}


def hybrid(**keys):
    return sf.SDEModel(**HYBRID | keys)


def noisy(spot="sqrt(v)*S", variance="0.4*sqrt(v)", rate=0.02):
    return hybrid(diffusion=[spot, variance, rate])


def put(**keys):
    return sf.Option(**{"type": "put", "strike": 100, "maturity": 1} | keys)


class Paying:
    def dynamics(self):
        return replace(hybrid().dynamics(), dividends=[(0.5, lambda spot: 0.97 * spot)])


class Swing:
    """Two rights on three dates, whose gain has kinks across every axis."""

    def schedule(self, today):
        def decide(market, later):
            gain = np.maximum(100 - np.minimum(*market.spots[:2]), market.spots[2] - 130)
            return [later[0], *np.maximum(later[1:], later[:-1] + gain)]

        events = [(date, decide) for date in (0.3, 0.6, 1.0)]
        return sf.Schedule(
            maturity=1, payoff=lambda _: 0.0, events=events, states=3, state=2, size=100
        )


class Corridor:
    """Pays for as long as no asset has fallen to its level."""

    def schedule(self, today):
        return sf.Schedule(
            maturity=1,
            payoff=lambda market: market.spots[1],
            income=lambda market: 0.1 * market.spots[2],
            barriers=[sf.Barrier(lower=[70, 75, 80], end=0.6, rebate=5)],
            size=100,
        )


class Waking:
    """A put that pays a little while it waits for any asset to rise to its level."""

    def schedule(self, today):
        return sf.Schedule(
            maturity=1,
            payoff=lambda market: [0 * market.spots[0], np.maximum(110 - market.spots[0], 0)],
            income=lambda market: 1.0,
            barriers=[sf.Barrier(upper=[125, 120, 130], states=[0], becomes=[1])],
            states=2,
            size=100,
        )


class Note:
    """Its values jump across the later axes, alone and at corners."""

    def schedule(self, today):
        def called(market, later):
            variance, rate = market["v"], market["r"]
            return np.where((market.spot > 80 + 300 * variance) & (rate > 0.022), 50.0, later)

        return sf.Schedule(
            maturity=1,
            payoff=lambda market: np.where((market.spot > 90) & (market["v"] < 0.07), 100.0, 0.0),
            events=[(0.5, called)],
            size=100,
        )


# The method, the model, the contracts and the Greeks.
CASES = {
    "greeks": ("lines", hybrid(), [put()], ["delta", "gamma", "theta", "vega"]),
    "time": ("lines", noisy(spot="(1 + t/3)*sqrt(v)*S"), [put()], []),
    "break": ("lines", noisy(rate="where(r > 0.035, 0.03, 0.02)"), [put()], []),
    "no noise": ("lines", noisy("0.2*S", 0, "0.1*v"), [put()], []),
    "jumps": ("lines", hybrid(jumps=JUMPS), [put()], []),
    "rebate": ("lines", hybrid(), [put(upper_barrier=130, rebate=2)], ["delta"]),
    "american": ("lines", hybrid(), [put(exercise="american")], ["delta"]),
    "knock-in": ("lines", hybrid(), [put(exercise="american", lower_barrier=85, knock="in")], []),
    "bermudan": ("lines", hybrid(), [put(exercise=[0.4, 0.7])], []),
    "strip": ("lines", Paying(), [put(strike=strike) for strike in (90, 100, 110)], ["delta"]),
    "creases": ("lines", hybrid(), [Note()], []),
    "waking": ("lines", sf.BlackScholes(**THREE), [Waking()], []),
    "corridor": ("lines", sf.BlackScholes(**THREE), [Corridor()], []),
    "four": ("lines", sf.BlackScholes(**FOUR), [put(underlying="min", exercise="american")], []),
    "tensor": ("tensor", sf.BlackScholes(**THREE), [put(underlying="min")], ["delta", "gamma"]),
    "states": ("tensor", sf.BlackScholes(**THREE), [Swing()], []),
}
# By the number of ranks. Four give parts with two interfaces, corners, and a rank that is left
# over.
DIVISIONS = {
    2: {name: [(1, 2, 1), (1, 1, 2)] for name in CASES},
    4: {name: [(1, 4, 1), (1, 2, 2)] for name in ("american", "strip", "tensor")}
    | {"break": [(1, 1, 3)], "creases": [(1, 2, 2)]},
}


@cache
def task_of(name):
    method, model, contracts, greeks = CASES[name]
    schedules = [contract.schedule(sf.Market(model.dynamics())) for contract in contracts]
    task = Task(model, model.dynamics(), schedules, greeks, sf.Solver(flows=method), 1e-2)
    assert task.plan.method.name == method
    return task


def measured(name, counts=(1, 1, 1), hooks=lambda comm: lambda grid: {}):
    """All quantities at two points, on the ranks that take part."""
    task = task_of(name)
    d, states = len(task.today), task.today
    level = task.first_level()._replace(cells=(6, 4, 3, 2)[:d], steps=3, degree=3 if d < 4 else 2)
    with Partition((*counts, 1)[:d]).solvers(WORLD) as solvers:
        return (
            solvers
            and task.solve(level, None, hooks(solvers.comm), solvers.subdomain_of)(
                states
            ).table.tolist()
        )


def resumed(name, before, after, path):
    """The last rank is told to stop in the second step. Returns the steps taken after that."""
    steps = []

    def hooks(comm, stop):
        signals = set()
        saving = SavedMarches(lambda number: Path(f"{path}-{number}.npz"), 300, signals, comm)

        def after_step(done, values):
            steps.append(done)
            if done == stop and comm.rank == comm.size - 1:
                signals.add(signal.SIGTERM)
            saving.after_step(done, values)

        return lambda grid: {"after_step": after_step, **saving.begin(grid)}

    with suppress(sf.Interrupted):
        measured(name, before, lambda comm: hooks(comm, 2))
    steps.clear()
    return {"values": measured(name, after, lambda comm: hooks(comm, None)), "steps": steps}


def priced(contract=None, comm=WORLD, greeks=(), **limits):
    try:
        solver = sf.Solver(**{"tolerance": 0.5, "flows": "lines"} | limits)
        result = sf.price(hybrid(), contract or put(), greeks=greeks, solver=solver, comm=comm)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    return {"price": result.price, "message": result.message, **result.greeks} | dict(
        result.discretisation
    )


class Failing:
    """Its rule goes wrong on the last rank, once that has been called with a part of a grid."""

    def __init__(self, how):
        self.how = how

    def schedule(self, today):
        def rule(market, later):
            wrong = WORLD.rank == WORLD.size - 1 and later.ndim == 4 and later[0].size > 200
            return self.how(later) if wrong and parts else later

        return replace(put().schedule(today), events=[(0.5, rule)])


parts = []


def late_after_an_estimate():
    """The clock of the second rank starts to race once the first outcome has been judged."""
    judge, ticks, judged = Refinement._judge, count(0, 1000 * WORLD.rank), []
    with (
        patch.object(Refinement, "_judge", lambda *keys: judged.append(None) or judge(*keys)),
        patch.object(solve_levels, "perf_counter", lambda: next(ticks) if judged else 0),
    ):
        return priced(tolerance=0.01) | {"estimates": len(judged)}


def through_price():
    """Small levels are shared too, as if that cost nothing."""
    make = partition.Subdomain
    found = {"too small": priced(), "alone": priced(comm=MPI.COMM_SELF)}
    large = {"cells": 8, "degree": 4, "steps": 2}
    found["memory"] = priced(**large, max_memory=0.012)
    found["memory alone"] = priced(comm=MPI.COMM_SELF, **large, max_memory=0.012)
    found["memory ample"] = priced(**large)
    noted = {"Subdomain": lambda *keys: parts.append(None) or make(*keys)}
    with patch.multiple(partition, _START=0, _EXCHANGES=0, **noted):
        found["shared"] = priced()
        found["greeks"] = [
            priced(comm=comm, greeks="delta,vega") for comm in (WORLD, MPI.COMM_SELF)
        ]
        for name, how in {"own": lambda _: 1 / 0, "nan": lambda later: later * np.nan}.items():
            parts.clear()
            found[name] = priced(contract=Failing(how))
        with patch.object(solve_levels, "perf_counter", count(0, 1000 * WORLD.rank).__next__):
            found["late"] = priced(tolerance=0.01)
        found["late after an estimate"] = late_after_an_estimate()
        with patch.dict(sys.modules, {"petsc4py": None}):
            found["no petsc"] = priced()
    return found


def main(folder):
    found = {}
    for name, divisions in DIVISIONS[WORLD.size].items():
        found[name] = [measured(name, counts) for counts in [(1, 1, 1), *divisions]]
    if WORLD.size == 2:
        whole, halves = (1, 1, 1), DIVISIONS[2]["strip"]
        found["resumed"] = [
            (name, resumed(name, before, after, Path(folder, f"{name}{number}")))
            for name in ("bermudan", "strip")
            for number, (before, after) in enumerate([(whole, halves[0]), (halves[1], whole)])
        ]
        found["price"] = through_price()
    return WORLD.gather(found)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if ranks := main(sys.argv[1]):
        print(json.dumps(ranks))
