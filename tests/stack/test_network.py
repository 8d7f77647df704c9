import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.stack.stacks import clean_stack, neighbours
from xunwrap import select_pairs
from xunwrap.stack.network import Network

BASELINES = {"2024-01-25": 150.3, "2024-01-01": 0.3, "2024-01-13": -40, "2025-06-01": 0}


def names(pairs):
    network = Network.of(pairs)
    return [network.name(pair) for pair in range(pairs.sizes["pair"])]


def test_limits_are_inclusive_and_the_earlier_date_comes_first():
    pairs = select_pairs(BASELINES, max_days=24, max_baseline=150)
    assert names(pairs) == ["20240101_20240113", "20240101_20240125"]
    assert pairs.bperp.values.tolist() == [-40.3, 150]
    assert pairs.attrs["unused_dates"] == "2025-06-01"


def test_without_limits_all_pairs_are_chosen():
    pairs = select_pairs(list(BASELINES))
    assert pairs.sizes["pair"] == 6
    assert "bperp" not in pairs.coords


def test_the_celaya_table_gives_78_pairs_in_two_pieces(sample_data):
    pairs = select_pairs(sample_data / "celaya_acquisitions.csv", max_days=548, max_baseline=500)
    assert pairs.attrs["network"].startswith("78 pairs of 27 dates in 2 pieces")


@pytest.mark.parametrize(
    "acquisitions, limits, message",
    [
        (BASELINES, {"max_days": 5}, "raise the limits"),
        (BASELINES, {"max_days": -1}, "max_days=-1"),
        (BASELINES, {"max_baseline": "9"}, "must be a number"),
        (BASELINES, {"max_baseline": np.nan}, "must be a number"),
        (list(BASELINES), {"max_baseline": 100}, "needs baselines"),
    ],
)
def test_bad_limits_are_refused(acquisitions, limits, message):
    with pytest.raises(ValueError, match=message):
        select_pairs(acquisitions, **limits)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9)), min_size=1, max_size=30))
def test_the_loops_are_closed_and_span_the_cycle_space(steps):
    network = Network.of(clean_stack([(a, (a + step) % 10) for a, step in steps], (1, 1)))
    loops = network.loops.toarray()
    assert not (network.incidence @ loops.T).any()
    independent = len(steps) - network.dates.size + network.pieces.max() + 1
    assert (np.linalg.matrix_rank(loops) if loops.size else 0) == independent


def test_every_triplet_is_a_loop_once():
    assert Network.of(clean_stack(neighbours(6, 5), (1, 1))).loops.shape == (20, 15)


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates + np.arange(3) * np.timedelta64(7, "s"),
        lambda dates: dates.dt.strftime("%Y-%m-%d"),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
        lambda dates: dates.dt.strftime("%Y%m%d").astype("S8"),
    ],
)
def test_dates_are_matched_by_their_day(convert):
    stack = clean_stack(neighbours(3, 2), (1, 1))
    network = Network.of(stack.assign_coords(reference_date=convert(stack.reference_date)))
    assert network.describe() == "3 pairs of 3 dates in 1 piece, with 1 loop"
