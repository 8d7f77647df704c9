import numpy as np
import pytest

from tests.stack.stacks import TAU, clean_stack, cycles_off, spoiled, with_layer


def referenced(closed):
    return (closed.unwrapped_phase - closed.reference_phase).values


def relative_to(stack, row, col):
    return (stack.unwrapped_phase - stack.unwrapped_phase[:, row, col]).values


def on_a_map(stack):
    return stack.assign_coords(y=20 - 0.1 * np.arange(24), x=-99 + 0.1 * np.arange(30))


def test_a_given_reference_zeroes_every_pair():
    stack = clean_stack()
    closed = stack.unwrap.close_loops(reference=(5, 7)).compute()
    np.testing.assert_allclose(referenced(closed), relative_to(stack, 5, 7), atol=1e-4)
    assert abs(closed.reference_phase).max() <= np.pi
    assert (closed.reference_y, closed.reference_x) == (5, 7)


@pytest.mark.parametrize("reference", [{"y": 19.52, "x": -98.3}, {"lon": -98.3, "lat": 19.5}])
def test_a_reference_in_coordinates(reference):
    stack = on_a_map(clean_stack()).rename(y="lat", x="lon")
    closed = stack.unwrap.close_loops(reference=reference).compute()
    assert (closed.reference_y, closed.reference_x) == (stack.lat[5], stack.lon[7])


def test_the_chosen_reference_is_reliable_and_has_data_in_all_pairs():
    stack = with_layer(clean_stack(), "reliability", 0.7, (slice(None), np.s_[:, 10:, 20:], 1.0))
    stack.unwrapped_phase[4, 17:] = np.nan
    closed = stack.unwrap.close_loops().compute()
    row, col = int(closed.reference_y), int(closed.reference_x)
    assert 10 <= row < 17
    assert col >= 20
    np.testing.assert_allclose(referenced(closed), relative_to(stack, row, col), atol=1e-4)


def test_an_unwrapping_error_at_the_reference_does_not_spread():
    truth = clean_stack()
    closed = spoiled(truth, (4, np.s_[3:9, 3:9], 1)).unwrap.close_loops(reference=(5, 7)).compute()
    np.testing.assert_allclose(referenced(closed), relative_to(truth, 5, 7), atol=1e-4)
    assert closed.closure_errors_before.max() == 36


def test_noise_at_the_reference_does_not_open_loops_elsewhere():
    truth = clean_stack()
    stack = truth.copy(deep=True)
    stack.unwrapped_phase[:, 5, 7] += np.random.default_rng(0).uniform(-2.5, 2.5, 15)
    closed = stack.unwrap.close_loops(reference=(5, 7)).compute()
    assert closed.closure_errors_before.max() <= 1
    assert np.count_nonzero(cycles_off(closed, stack).any(axis=0)) <= 1
    phase = referenced(closed)
    assert np.median(np.abs(phase[0] + phase[3] - phase[1])) < 0.01 * TAU


def test_an_error_that_splits_a_pair_in_half():
    truth = clean_stack()
    closed = spoiled(truth, (4, np.s_[:12], 1)).unwrap.close_loops(reference=(5, 7)).compute()
    np.testing.assert_allclose(referenced(closed), relative_to(truth, 5, 7), atol=1e-4)


def test_a_pair_without_data_at_the_chosen_reference_is_still_corrected():
    truth = clean_stack()
    truth.unwrapped_phase[4, :12] = truth.unwrapped_phase[9, 12:] = np.nan
    stack = spoiled(truth, (4, np.s_[15:20, :9], 1), (9, np.s_[2:6, :9], 1))
    closed = stack.unwrap.close_loops().compute()
    assert not cycles_off(closed, truth).any()
    assert closed.reference_phase.isnull().sum() == 1


def test_a_reference_in_no_data_is_refused():
    stack = clean_stack()
    stack.unwrapped_phase[3, 5, 7] = np.nan
    message = "row 5, column 7 has no data in 1 of 15 pairs, such as 20240113_20240125"
    with pytest.raises(ValueError, match=message):
        stack.unwrap.close_loops(reference=(5, 7))
    lazy = stack.chunk().unwrap.close_loops(reference=(5, 7))
    with pytest.raises(ValueError, match=message):
        lazy.compute()


@pytest.mark.parametrize("reference, message", [(None, "found no data"), ((1, 1), "15 of 15")])
def test_a_stack_without_data_is_refused(reference, message):
    with pytest.raises(ValueError, match=message):
        (clean_stack() * np.nan).chunk().unwrap.close_loops(reference=reference).compute()


@pytest.mark.parametrize(
    "reference, message",
    [
        ((24, 0), "outside the image of 24 rows"),
        ((-1, 0), "outside the image"),
        ((19.5, -98.3), "must be two integers"),
        ("auto", "must be two integers"),
        ({"y": 19.5}, "must be two integers"),
        ({"y": -98.3, "x": 19.5}, "runs from 20 to 17.7"),
        ({"y": np.nan, "x": -98.3}, "outside the image"),
    ],
)
def test_a_malformed_or_outside_reference_is_refused(reference, message):
    with pytest.raises(ValueError, match=message):
        on_a_map(clean_stack()).unwrap.close_loops(reference=reference)


def test_a_pair_without_data_in_the_sampled_cells_is_left_alone():
    stack = clean_stack(shape=(8, 7 * 64))
    stack.unwrapped_phase[4, :, : 3 * 64] = stack.unwrapped_phase[4, :, 4 * 64 :] = np.nan
    closed = stack.unwrap.close_loops().compute()
    np.testing.assert_array_equal(closed.unwrapped_phase[4], stack.unwrapped_phase[4])
    assert not cycles_off(closed, stack).any()
