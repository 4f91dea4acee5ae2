"""A book whose rows replace keys of the model. A batch mixes them, and tasks keep them apart."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from splitfem._core.problem.dynamics import Model
from splitfem._core.runtime.parallel import together
from splitfem._finance.models.model import BuiltInModel, lognormal_of
from splitfem._pricing.book import Book, Progress
from splitfem._pricing.refinement.recorder import Recorder, Renamed
from splitfem._pricing.results import Result
from splitfem._pricing.sharing import gathered


@dataclass(frozen=True)
class VariedBook(Book):
    """`models` and `overrides` have an entry for each contract."""

    models: Sequence[BuiltInModel] = ()
    overrides: Sequence[Mapping[str, float]] = ()

    def model_at(self, place: int) -> Model:
        return self.models[place]

    def long_strips(self) -> set[int]:
        if lognormal_of(self.model) is not None:
            return set()
        return {places[number] for places, book in parts(self) for number in book.long_strips()}

    def price_singly(
        self,
        done: Collection[int],
        comm: MPI.Comm,
        recorder: Recorder,
        progress: Progress,
        *,
        raising: bool,
    ) -> dict[int, Result]:
        fresh: dict[int, Result] = {}

        def work(places: list[int], book: Book, team: MPI.Comm, weight: int) -> None:
            known = {number for number, place in enumerate(places) if place in done}

            def report(count: int, _: int) -> None:
                if progress is not None:
                    total, own = len(self.contracts), len(fresh) - shared + count - len(known)
                    progress(min(len(done) + shared + weight * own, total), total)

            placed = Renamed(recorder, places.__getitem__)
            results = book.price_singly(known, team, placed, report, raising=raising)
            fresh.update({places[number]: result for number, result in results.items()})

        # A model with too few contracts to occupy all ranks goes to one of them.
        split, shared = parts(self, done), 0
        small = [part for part in split if len(part[0]) < comm.size]
        dealt = small if len(small) >= comm.size else []
        for part in split:
            if not dealt or len(part[0]) >= comm.size:
                work(*part, comm, 1)
        shared = len(fresh)
        with together(comm):
            for part in dealt[comm.rank :: comm.size]:
                work(*part, MPI.COMM_SELF, comm.size)
        return gathered(fresh, comm) if dealt else fresh


def parts(book: Book, done: Collection[int] = ()) -> list[tuple[list[int], Book]]:
    """A plain book for each model that is not `done`, with the places of its contracts."""
    if not isinstance(book, VariedBook):
        return [(list(range(len(book.contracts))), book)]
    groups = defaultdict(list)
    for place, keys in enumerate(book.overrides):
        groups[frozenset(keys.items())].append(place)
    return [
        (at, Book(book.models[at[0]], [book.contracts[i] for i in at], book.solver, book.greeks))
        for at in groups.values()
        if any(place not in done for place in at)
    ]


def overrides_of(book: Book) -> list[dict[str, Any]]:
    """For each contract, what results and journals add to its keys."""
    listed = book.overrides if isinstance(book, VariedBook) else [{}] * len(book.contracts)
    return [{"overrides": dict(keys)} if keys else {} for keys in listed]
