import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xunwrap
from tests.stack.stacks import (
    CUBE,
    TAU,
    TRIANGLE,
    clean_stack,
    cycles_off,
    neighbours,
    spoiled,
    with_layer,
)

PATCH = np.s_[4:12, 5:15]


def close(stack, **options):
    return stack.unwrap.close_loops(**options).compute(scheduler="sync")


@given(st.integers(0, 14), st.sampled_from([-7, -1, 1, 2]), st.integers(0, 99))
def test_an_error_in_any_one_pair_is_corrected(pair, cycles, seed):
    truth = clean_stack(seed=seed)
    closed = close(spoiled(truth, (pair, PATCH, cycles)))
    assert not cycles_off(closed, truth).any()
    assert closed.closure_errors_before[pair] == 80
    assert not closed.closure_errors_after.any()


def test_errors_are_reported_per_pair_and_per_pixel():
    pairs = neighbours(5, 2)
    closed = close(spoiled(clean_stack(pairs), (pairs.index((1, 2)), PATCH, 1)))
    assert closed.loop_count.values.tolist() == [1, 1, 2, 1, 2, 1, 1]
    assert closed.closure_errors_before.values.tolist() == [80, 80, 80, 80, 80, 0, 0]
    expected = np.zeros((24, 30))
    expected[PATCH] = 2
    np.testing.assert_array_equal(closed.unclosed_loops_before, expected)
    assert not closed.unclosed_loops_after.any()


def test_a_single_pixel_is_corrected():
    truth = clean_stack()
    closed = close(spoiled(truth, (4, (7, 9), -1)))
    assert not cycles_off(closed, truth).any()
    assert closed.closure_errors_before[4] == 1


def test_the_output_is_the_input_plus_whole_cycles_and_the_input_is_untouched():
    stack = spoiled(clean_stack(), (3, PATCH, 1))
    original = stack.copy(deep=True)
    added = (close(stack).unwrapped_phase - stack.unwrapped_phase) / TAU
    np.testing.assert_allclose(added, np.rint(added), atol=1e-5)
    xr.testing.assert_identical(stack, original)


@pytest.mark.parametrize("pairs", [TRIANGLE, neighbours(7, 3)])
@pytest.mark.parametrize("cycles", [-0.45, 0.2, 0.45])
def test_a_closure_phase_under_half_a_cycle_is_left_alone(pairs, cycles):
    stack = spoiled(clean_stack(pairs), (1, PATCH, cycles))
    closed = close(stack)
    assert not cycles_off(closed, stack).any()
    assert not closed.closure_errors_before.any()


def test_a_fractional_misfit_survives_the_correction_of_another_pair():
    truth = spoiled(clean_stack(), (4, PATCH, 0.4))
    assert not cycles_off(close(spoiled(truth, (6, PATCH, 1))), truth).any()


def test_noise_is_not_turned_into_spikes():
    stack = clean_stack(TRIANGLE, (64, 64))
    stack.unwrapped_phase.values += np.random.default_rng(0).normal(0, 0.8, (3, 64, 64))
    closure = stack.unwrapped_phase.values.T @ [1, 1, -1]
    past_half_a_cycle = np.sum(np.abs(closure - closure.mean()) > np.pi)
    assert past_half_a_cycle > 50
    assert np.count_nonzero(cycles_off(close(stack), stack)) < past_half_a_cycle / 20


@pytest.mark.parametrize("wrong", range(3))
@pytest.mark.parametrize(
    "layer, good, bad",
    [("reliability", 0.99, 0.6), ("coherence", 0.8, 0.15), ("conncomp", 1, 2), ("conncomp", 1, 0)],
)
def test_the_least_reliable_pair_of_a_triplet_is_corrected(wrong, layer, good, bad):
    """No-data surrounds the patch, so no phase jump shows which pair is wrong."""
    truth = clean_stack(TRIANGLE)
    truth.unwrapped_phase[:, 12] = truth.unwrapped_phase[:, :, 15] = np.nan
    island = np.s_[:12, :15]
    stack = with_layer(spoiled(truth, (wrong, island, 1)), layer, good, (wrong, island, bad))
    assert not cycles_off(close(stack), truth).any()


@pytest.mark.parametrize("wrong", range(3))
def test_without_quality_layers_the_pair_with_a_phase_jump_is_corrected(wrong):
    truth = clean_stack(TRIANGLE, (200, 200))
    stack = spoiled(truth, (wrong, np.s_[60:135, 60:135], 1))
    assert not cycles_off(close(stack), truth).any()


@pytest.mark.parametrize("bad", [0, 7, 14])
@pytest.mark.parametrize("kind", ["noise", "empty"])
def test_a_noisy_or_empty_pair_puts_no_errors_into_the_others(bad, kind):
    truth = clean_stack()
    stack = with_layer(truth.copy(deep=True), "reliability", 0.99)
    noise = np.random.default_rng(1).normal(0, 20, (24, 30))
    stack.unwrapped_phase[bad] = noise if kind == "noise" else np.nan
    off = cycles_off(close(stack, reference=(3, 3)), truth)
    assert not np.delete(off, bad, axis=0).any()


def test_short_pairs_that_fail_together_are_not_taken_for_aliasing():
    pairs = neighbours(14, 3)
    truth = clean_stack(pairs)
    errors = [(pairs.index((a, a + 1)), PATCH, 1) for a in (2, 6, 10)]
    assert not cycles_off(close(spoiled(truth, *errors)), truth).any()


def test_aliased_long_pairs_are_corrected_rather_than_one_short_pair():
    """Date 12 has one short pair and three long ones, and only long ones reach dates 19 and 20."""
    pairs = [*neighbours(10, 7), (9, 12), (5, 12), (6, 12), (4, 12), (12, 19), (12, 20), (19, 20)]
    truth = clean_stack(pairs)
    errors = [(i, PATCH, -1) for i, (a, b) in enumerate(pairs) if b - a >= 6]
    assert not cycles_off(close(spoiled(truth, *errors)), truth).any()


def test_aliasing_is_corrected_even_if_it_affects_most_pairs():
    pairs = [*neighbours(12, 6), *((a, 14) for a in range(8, 12)), (14, 15), (10, 15), (11, 15)]
    truth = clean_stack(pairs)
    errors = [(i, PATCH, 1) for i, (a, b) in enumerate(pairs) if b - a >= 4]
    assert not cycles_off(close(spoiled(truth, *errors)), truth).any()


def test_pairs_with_the_later_date_first():
    pairs = [pair[::-1] if i % 2 else pair for i, pair in enumerate(neighbours(7, 3))]
    truth = clean_stack(pairs)
    closed = close(spoiled(truth, (3, PATCH, 1), (10, np.s_[15:, :9], -2)))
    assert not cycles_off(closed, truth).any()
    xr.testing.assert_equal(closed.reference_date, truth.reference_date)


def test_a_loop_of_four_dates_and_a_repeated_pair():
    for pairs in ([(0, 1), (1, 3), (0, 2), (2, 3)], [(0, 1), (0, 1), (1, 0)]):
        truth = clean_stack(pairs)
        assert not cycles_off(close(spoiled(truth, (1, PATCH, 1))), truth).any()


def test_no_data_stays_and_longer_loops_replace_triplets_that_lack_data():
    pairs = neighbours(4, 2)
    truth = clean_stack(pairs)
    truth.unwrapped_phase.values[pairs.index((1, 2))][PATCH] = np.nan
    truth.unwrapped_phase.values[0, 20, 20] = np.inf
    closed = close(spoiled(truth, (1, PATCH, 1)))
    assert not cycles_off(closed, truth).any()
    np.testing.assert_array_equal(
        closed.unwrapped_phase.isnull(), ~np.isfinite(truth.unwrapped_phase)
    )


def test_masked_pixels_take_no_part():
    stack = spoiled(clean_stack(), (2, PATCH, 1))
    stack["mask"] = xr.ones_like(stack.unwrapped_phase[0], bool).drop_vars(list(stack.coords))
    stack["mask"][PATCH] = False
    closed = close(stack)
    assert not cycles_off(closed, stack).any()
    assert not closed.closure_errors_before.any()


def test_a_network_without_loops_warns_and_is_only_referenced():
    stack = spoiled(clean_stack(neighbours(4, 1)), (1, PATCH, 1))
    with pytest.warns(UserWarning, match="no loops: no unwrapping error can be detected"):
        closed = close(stack, reference=(20, 20))
    assert not cycles_off(closed, stack).any()
    np.testing.assert_allclose(closed.unwrapped_phase[:, 20, 20], closed.reference_phase, atol=1e-4)


def test_a_disconnected_network_warns_and_is_corrected():
    truth = clean_stack(neighbours(4, 3) + [(a + 9, b + 9) for a, b in neighbours(4, 3)])
    with pytest.warns(UserWarning, match="in 2 pieces"):
        closed = close(spoiled(truth, (1, PATCH, 1), (8, PATCH, -1)))
    assert not cycles_off(closed, truth).any()
    assert closed.attrs["network"] == "12 pairs of 8 dates in 2 pieces, with 8 loops"


def test_a_certain_correction_keeps_its_label_and_gains_reliability():
    stack = with_layer(spoiled(clean_stack(), (7, PATCH, 1)), "conncomp", 1)
    closed = close(with_layer(stack, "reliability", 0.99, (7, PATCH, 0.5)))
    assert (closed.conncomp == 1).all()
    assert closed.reliability.min() > 0.95
    assert (closed.conncomp.dtype, closed.reliability.dtype) == (np.uint32, np.float32)


def test_an_ambiguous_correction_unlabels_the_whole_loop():
    stack = with_layer(clean_stack(TRIANGLE), "reliability", 0.8)
    closed = close(with_layer(spoiled(stack, (0, PATCH, 1)), "conncomp", 1))
    inside = np.zeros((3, 24, 30), bool)
    inside[:, *PATCH] = True
    np.testing.assert_array_equal(closed.conncomp, ~inside)
    assert closed.reliability.values[inside].max() < 0.7
    np.testing.assert_allclose(closed.reliability.values[~inside], 0.8)


def test_layout_and_metadata_are_kept():
    stack = xunwrap.simulate_stack((20, 30)).rename(true_phase="unwrapped_phase", pair="ifg")
    stack = stack.transpose("x", "ifg", "y").assign_attrs(options='{"nlooks": 5}')
    stack["unwrapped_phase"] = stack.unwrapped_phase.astype(">f8")
    closed = close(stack.assign(filtered_phase=stack.unwrapped_phase), reference=(2, 25))
    assert closed.unwrapped_phase.dims == ("x", "ifg", "y")
    assert closed.unwrapped_phase.dtype == np.float32
    assert closed.unwrapped_phase.rio.crs == closed.unclosed_loops_after.rio.crs == stack.rio.crs
    assert json.loads(closed.options) == {"nlooks": 5, "close_loops": True, "reference": [2, 25]}
    assert {"filtered_phase", "conncomp"}.isdisjoint(closed)
    assert closed.reliability.max() == 1
    xr.testing.assert_equal(closed[["coherence", "mask"]], stack[["coherence", "mask"]])


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (65, 2)])
def test_tiny_images(shape):
    stack = clean_stack(shape=shape)
    assert not cycles_off(close(stack), stack).any()


def test_closing_again_changes_nothing():
    once = close(spoiled(clean_stack(), (3, PATCH, 1)), reference=(1, 1))
    twice = close(once, reference=(1, 1))
    xr.testing.assert_equal(twice.unwrapped_phase, once.unwrapped_phase)
    assert not twice.closure_errors_before.any()


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda s: s.rename(unwrapped_phase="phase"), "unwrap the stack first"),
        (lambda s: s.drop_vars("secondary_date"), "no secondary_date"),
        (lambda s: s.isel(pair=0), "one dimension of pairs"),
        (lambda s: s.expand_dims(pol=2), "select one of any other"),
        (lambda s: s.isel(y=slice(0)), "has the sizes"),
        (lambda s: s.astype("c8"), "radians as floats"),
        (lambda s: s.assign_coords(secondary_date=s.reference_date), "for both dates"),
        (lambda s: s.assign_coords(reference_date=s.reference_date.shift(pair=1)), "no date"),
        (lambda s: s.assign(conncomp=("pair", np.ones(15))), "conncomp is float64 on"),
        (lambda s: s.assign(coherence=(CUBE, np.full((15, 24, 30), 255))), "must lie in 0..1"),
    ],
)
def test_bad_input_is_refused_at_the_call(spoil, message):
    with pytest.raises(ValueError, match=message):
        spoil(clean_stack()).unwrap.close_loops()


def test_a_real_stack_is_kept_and_errors_added_to_it_are_corrected(sample_data):
    real = xunwrap.open_stack(sample_data / "pyrate_mexico_s1/cropA/geotiffs").compute()
    stack = spoiled(real, (6, np.s_[10:40, 20:50], 1), (12, np.s_[30:, 60:], -2))
    for source in (real, stack):
        assert np.count_nonzero(cycles_off(close(source), real)) <= 10
