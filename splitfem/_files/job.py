"""Read a job file."""

import tomllib
from pathlib import Path

from splitfem._files.kinds import CONTRACTS, MODELS
from splitfem._pricing.book import Book
from splitfem._pricing.price import admitted
from splitfem._pricing.solver import Solver


def read_book(path: Path, greeks: str) -> Book:
    job = tomllib.loads(path.read_text())
    model = MODELS[job["model"].pop("kind")](**job["model"])
    contracts = [CONTRACTS[keys.pop("kind")](**keys) for keys in job["contracts"]]
    return admitted(model, contracts, None, greeks, Solver(**job.get("solver", {})))
