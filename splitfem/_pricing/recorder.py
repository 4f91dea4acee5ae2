"""Where a run reports its progress, so that it can be taken up again."""

from dataclasses import dataclass
from typing import Any

from splitfem._arrays import Array
from splitfem._driver.checkpoint import Checkpoint
from splitfem._pricing.results import Result


@dataclass(frozen=True)
class Rung:
    """What one level gave: `values` has shape (quantities, contracts)."""

    values: Array
    discretisation: dict[str, Any]
    seconds: float


class Recorder:
    """Remembers nothing. A task is known by the place in the book of its first contract."""

    def finished(self, place: int) -> Result | None:
        return None

    def record_result(self, place: int, result: Result) -> None:
        pass

    def rung(self, task: int, number: int) -> Rung | None:
        return None

    def record_rung(self, task: int, number: int, rung: Rung) -> None:
        pass

    def checkpoint(self, task: int, number: int, solve: int) -> Checkpoint | None:
        """The checkpoint of one of the solves that make up a rung."""
        return None
