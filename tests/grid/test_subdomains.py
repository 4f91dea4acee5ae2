"""One level on several ranks: its numbers, its limits and its failures."""

import itertools
import math

import numpy as np
import pytest
import shared_cases

from splitfem._grid.steppers.methods import ADI
from splitfem._pricing.refinement.cost import SolveCost
from splitfem._pricing.refinement.partition import fastest_partition

pytestmark = pytest.mark.xdist_group("shared")


@pytest.fixture(scope="module")
def found(python, tmp_path_factory):
    """By the number of ranks, what each of them found."""
    folder = tmp_path_factory.mktemp("marches")
    return {
        ranks: python(shared_cases.__file__, folder, ranks=ranks, timeout=300).json()
        for ranks in shared_cases.DIVISIONS
    }


@pytest.fixture(scope="module")
def priced(found):
    return [rank["price"] for rank in found[2]]


@pytest.mark.parametrize(
    ("ranks", "name"),
    [(ranks, name) for ranks, names in shared_cases.DIVISIONS.items() for name in names],
)
def test_parts_give_the_numbers_of_the_whole_grid(found, ranks, name):
    whole = np.array(found[ranks][0][name][0])
    assert np.abs(whole[0]).min() > 1
    for number, counts in enumerate(shared_cases.DIVISIONS[ranks][name], start=1):
        for rank, each in enumerate(found[ranks]):
            if rank < math.prod(counts):
                np.testing.assert_allclose(each[name][number], whole, rtol=1e-10, atol=1e-10)
            else:
                assert each[name][number] is None


def test_a_stopped_level_goes_on_with_other_ranks(found):
    first = found[2][0]
    for name, resumed in first["resumed"]:
        assert resumed["steps"][0] == 3
        np.testing.assert_allclose(resumed["values"], first[name][0], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(("name", "ranks"), [("shared", 2), ("too small", 1), ("no petsc", 1)])
def test_price_shares_a_level_where_it_can_and_that_pays(priced, name, ranks):
    alone = priced[0]["alone"]
    assert priced[0][name] == priced[1][name]
    assert priced[0][name] == alone | {
        "price": pytest.approx(alone["price"], 1e-12),
        "ranks": ranks,
    }


def test_greeks_do_not_depend_on_the_ranks(priced):
    together, alone = priced[0]["greeks"]
    for name in ("price", "delta", "vega"):
        assert together[name] == pytest.approx(alone[name], rel=1e-9)


def test_two_ranks_solve_what_the_memory_of_one_forbids(priced):
    shared, ample = priced[0]["memory"], priced[0]["memory ample"]
    assert "max_memory" in priced[0]["memory alone"]["error"]
    assert (shared["ranks"], ample["ranks"]) == (2, 1)
    assert shared["price"] == pytest.approx(ample["price"], rel=1e-12)


def test_one_late_rank_ends_the_refinement_of_both(priced):
    assert priced[0]["late"] == priced[1]["late"]
    assert "max_seconds" in priced[0]["late"]["error"]  # Already the first level is late.


def test_a_rank_that_is_late_after_the_first_estimate_leaves_both_that_price(priced):
    first, second = (each["late after an estimate"] for each in priced)
    assert first == second
    assert first["estimates"] == 1
    assert "it reached max_seconds" in first["message"]
    assert first["price"] == pytest.approx(priced[0]["alone"]["price"], abs=0.5)


def test_a_failure_on_one_part_reaches_both_ranks(priced):
    assert priced[0]["nan"] == priced[1]["nan"]
    assert "not finite at the time 0.5" in priced[0]["nan"]["error"]
    assert priced[1]["own"]["error"] == "ZeroDivisionError: division by zero"
    assert "rank 1 failed: ZeroDivisionError" in priced[0]["own"]["error"]


@pytest.mark.parametrize("seed", range(20))
def test_no_division_gives_more_relief_than_the_one_asked_for_the_most(seed):
    random = np.random.default_rng(seed)
    shape = random.integers([1, 2], [12, 8], (random.integers(2, 5), 2)).tolist()
    ranks, cost = int(random.integers(2, 40)), SolveCost(shape, 10, ADI)

    def largest(counts):
        cells = [np.array_split(range(n), k)[0] for (n, _), k in zip(shape, counts, strict=True)]
        return math.prod(len(own) * p + 1 for own, (_, p) in zip(cells, shape, strict=True))

    every = itertools.product([1], *(range(1, cells + 1) for cells, _ in shape[1:]))
    least = min(largest(counts) for counts in every if math.prod(counts) <= ranks)
    partition = fastest_partition(cost, ranks, relief=math.inf)
    assert partition.counts[0] == 1
    assert partition.ranks <= ranks
    assert largest(partition.counts) == least == pytest.approx(cost.unknowns / partition.relief)


def test_many_ranks_divide_several_axes_and_spare_ones_stay_idle():
    assert fastest_partition(SolveCost([(32, 6)] * 3, 50, ADI), 1030).counts == (1, 32, 32)
    assert fastest_partition(SolveCost([(8, 6), (5, 6), (8, 6)], 50, ADI), 2).counts == (
        1,
        1,
        2,
    )
