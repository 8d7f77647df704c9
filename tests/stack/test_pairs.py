from datetime import date

import numpy as np
import pytest
import xarray as xr

import xunwrap
from tests.stack.stacks import clean_stack, with_layer


@pytest.mark.parametrize(
    "words",
    [
        ["20240101_20240125"],
        ["20240125-20240101"],
        ["2024-01-01", "2024-01-25"],
        [date(2024, 1, 25), np.datetime64("2024-01-01T06:00")],
    ],
)
def test_a_pair_is_picked_by_its_name_or_its_dates(words):
    stack = clean_stack()
    xr.testing.assert_identical(stack.unwrap.pair(*words), stack.isel(pair=1))


def test_a_pair_that_is_absent_or_there_twice_is_refused():
    with pytest.raises(ValueError, match="nearest in date are 20240101_20240125"):
        clean_stack().unwrap.pair("20240101_20240126")
    with pytest.raises(ValueError, match=r"positions \[0, 1\]"):
        clean_stack([(0, 1), (0, 1)]).unwrap.pair("20240101_20240113")


def test_pairs_are_dropped_by_verdict_name_or_row():
    stack = with_layer(clean_stack(), "conncomp", 1, (1, np.s_[:], 0))
    table = stack.unwrap.report()
    for pairs in (None, "20240101_20240125", [("2024-01-01", "2024-01-25")], table.iloc[[1]]):
        xr.testing.assert_identical(stack.unwrap.drop_pairs(pairs), stack.drop_isel(pair=1))
    with pytest.raises(ValueError, match="leave none"):
        stack.unwrap.drop_pairs(table)


def test_a_stored_stack_stays_readable_and_its_loops_are_counted_again(tmp_path):
    closed = clean_stack().unwrap.close_loops().compute()
    closed.unwrap.to_zarr(tmp_path / "in", progress=False)
    rest = xunwrap.open_stack(tmp_path / "in").unwrap.drop_pairs("20240101_20240125")
    np.testing.assert_array_equal(rest.unwrapped_phase, closed.unwrapped_phase.drop_isel(pair=1))
    assert rest.network.startswith("14 pairs")
    assert int(rest.loop_count[0]) == int(closed.loop_count[0]) - 1
