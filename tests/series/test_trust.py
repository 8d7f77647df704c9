"""A velocity is near the truth by its own error, or else withheld."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xunwrap  # noqa: F401
from tests.stack.stacks import CUBE, TAU, clean_stack, neighbours

SCALE = 0.0555 / (2 * TAU)
INTERVAL = 12 / 365.25
ALIAS = SCALE * TAU / INTERVAL


def stack_of(history, pairs, noise=0.0, rng=None):
    """`history` is radians as (date, y, x). The first pixel has no noise."""
    first, second = np.transpose(pairs)
    errors = noise * (rng or np.random.default_rng(0)).normal(size=history[first].shape)
    errors[:, 0, 0] = 0
    phase = (history[second] - history[first] + errors).astype("f4")
    stack = clean_stack(pairs, history.shape[1:]).assign(unwrapped_phase=(CUBE, phase))
    return stack.assign_attrs(wavelength=0.0555)


def two_banks(rate, pairs, noise=0.1):
    """The far bank gains `rate` cycles an interval, of which the unwrapper sees the fraction."""
    x = np.broadcast_to(np.arange(24), (12, 24))
    history = np.arange(np.max(pairs) + 1)[:, None, None] * TAU * (rate - round(rate)) * (x > 13)
    stack = stack_of(history, pairs, noise)
    return stack.assign(conncomp=(CUBE[1:], (x < 10) + 2 * (x > 13)))


@pytest.mark.filterwarnings("ignore:.*(pieces|hardly any)")
@settings(max_examples=25)
@given(st.integers(0, 9999))
def test_a_trusted_velocity_is_near_the_truth_by_its_own_error(seed):
    rng = np.random.default_rng(seed)
    dates, shape = int(rng.integers(15, 40)), (20, 24)
    pairs = [p for p in neighbours(dates, rng.integers(2, 5)) if rng.random() < 0.9]
    y, x = np.indices(shape)
    rate = rng.uniform(-0.3, 0.3) * y / 20 + rng.choice([0, 0.3, 0.6]) * TAU * (x > 17)
    delay = rng.choice([0, 0.3, 0.6]) * rng.normal(size=(dates, *shape)) * (x + y > 0)
    stack = stack_of(np.arange(dates)[:, None, None] * rate + delay, pairs, 0.25, rng)
    phase, (first, second) = stack.unwrapped_phase.values, np.transpose(pairs)
    far = phase[:, :, 18:]
    far -= TAU * np.rint(np.median(far, axis=(1, 2), keepdims=True) / TAU)
    labels = np.broadcast_to((x < 16) + 2 * (x > 17), phase.shape).copy()
    labels[:, 1:][rng.random(labels[:, 1:].shape) < 0.1] = 0
    gap = rng.integers(dates - 1)
    phase[(first <= gap) & (second > gap), 12:, :8] = np.nan
    series = stack.assign(conncomp=(CUBE, labels)).unwrap.timeseries(reference=(0, 0)).compute()

    errors = abs(series.velocity - SCALE * rate / INTERVAL) / series.velocity_std
    errors = errors.values[1:][series.velocity[1:].notnull()]
    assert errors.size > 0.5 * 20 * 16
    assert np.mean(errors < 2) > 0.85 and np.mean(errors < 5) > 0.99
    assert np.median(errors) > 0.3
    assert not series.joined[:, 18:].any() and series.joined[:, :16].all()


@pytest.mark.parametrize(
    ("pairs", "dates", "memory"), [(0.4, 0, 0), (0.05, 0.8, 0), (0.2, 0.8, 0.6)]
)
def test_each_error_covers_about_95_percent(pairs, dates, memory):
    rng = np.random.default_rng(0)
    delay = dates * rng.normal(size=(60, 30, 30))
    for date in range(1, 60):
        delay[date] = memory * delay[date - 1] + np.sqrt(1 - memory**2) * delay[date]
    delay[:, 0, 0] = 0
    network, baselines = neighbours(60, 3), rng.normal(0, 80, 60)
    stack = stack_of(delay, network, pairs, rng).assign_attrs(slant_range=8e5, incidence=35)
    stack.coords["bperp"] = "pair", np.diff(baselines[network])[:, 0]
    series = stack.unwrap.timeseries(reference=(0, 0), steps=["2025-01-01"], dem_error=True)
    for fitted in (series.compute(), series.isel(time=slice(10, None)).unwrap.timeseries()):
        for name in ("velocity", "step", "dem_error", "displacement"):
            within = abs(fitted[name]) <= 2 * fitted[f"{name}_std"]
            assert 0.9 < within.mean() < 0.99, name


@pytest.mark.parametrize(("rate", "is_kept"), [(0.02, True), (0.3, False), (0.6, False)])
def test_a_far_bank_keeps_its_velocity_only_if_that_continues_across_the_river(rate, is_kept):
    series = two_banks(rate, neighbours(12, 3)).unwrap.timeseries(reference=(0, 0)).compute()
    far = series.isel(x=slice(14, None))
    assert not far.joined.any() and series.joined[:, :10].all()
    np.testing.assert_allclose(far.velocity, rate * ALIAS if is_kept else np.nan, atol=0.01)


def test_a_pair_in_another_component_is_used_only_if_the_others_confirm_it():
    stack = stack_of(np.zeros((8, 4, 6)), neighbours(8, 3), 0.05)
    labels = np.ones(stack.unwrapped_phase.shape, int)
    labels[[4, 9], :, 3:] = 2
    stack.unwrapped_phase[4, :, 3:] += TAU
    series = stack.assign(conncomp=(CUBE, labels)).unwrap.timeseries(reference=(0, 0))
    assert series.pair_count[1].values.tolist() == [18] * 3 + [17] * 3
    assert series.joined.all() and abs(series.displacement).max() < 0.2 * SCALE


def test_a_gap_withholds_the_velocity_only_where_the_ground_around_has_leapt():
    y, x = np.indices((40, 40))
    step = 40 * np.exp(-((y - 28) ** 2 + (x - 28) ** 2) / 60)
    stack = stack_of((np.arange(16) > 7)[:, None, None] * step, pairs := neighbours(16, 2), 0.1)
    hidden = (step > 25) | ((y < 5) & (x > 34))
    spans = np.array([a <= 7 < b for a, b in pairs])
    stack.unwrapped_phase.values[spans[:, None, None] & hidden] = np.nan
    series = stack.unwrap.timeseries(reference=(0, 0)).compute()
    np.testing.assert_array_equal(series.gap_count, hidden)
    np.testing.assert_array_equal(series.velocity.isnull(), step > 25)
    assert series.subset[:, 28, 28].values.tolist() == [1] * 8 + [2] * 8
    with_step = stack.unwrap.timeseries(reference=(0, 0), steps=["2024-03-30"]).compute()
    assert abs(with_step.velocity).max() < 0.01
    np.testing.assert_allclose(with_step.step[0], np.where(hidden, np.nan, SCALE * step), atol=2e-3)


@pytest.mark.parametrize("wrong", range(3))
def test_a_guess_of_loop_closure_gives_no_velocity(wrong):
    stack = stack_of(np.zeros((5, 32, 64)), [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4)], 0.1)
    stack.unwrapped_phase[:, :, 36:44] = np.nan
    stack.unwrapped_phase[wrong, :, 44:] += TAU
    velocity = stack.unwrap.close_loops(reference=(0, 0)).unwrap.timeseries().velocity
    assert velocity[:, 44:].isnull().all() and velocity[:, :36].notnull().all()


def test_in_a_chain_only_the_coherence_tells_water():
    stack = stack_of(np.zeros((8, 4, 6)), neighbours(8, 1), 0.1)
    stack.unwrapped_phase[..., 3:] = np.random.default_rng(0).uniform(-np.pi, np.pi, (7, 4, 3))
    with pytest.warns(UserWarning, match="water gets a velocity"):
        stack.unwrap.timeseries(reference=(0, 0)).compute()
    stack["coherence"] = CUBE[1:], np.broadcast_to([0.7] * 3 + [0.15] * 3, (4, 6))
    assert (
        stack.unwrap.timeseries(reference=(0, 0)).velocity.notnull() == (stack.coherence > 0.5)
    ).all()


def test_a_gap_that_only_noise_spans_is_warned_of():
    stack = stack_of(np.zeros((10, 6, 6)), pairs := neighbours(10, 2), 0.1)
    stack["conncomp"] = xr.DataArray(
        [int(not a <= 4 < b) for a, b in pairs], dims="pair"
    ) * xr.ones_like(stack.unwrapped_phase, int)
    with pytest.warns(UserWarning, match="gap from 2024-02-18 to 2024-03-01"):
        assert (stack.unwrap.timeseries().gap_count.compute() == 1).all()


@pytest.mark.parametrize(
    "track", [{"orbit_direction": ["ascending", "descending"]}, {"center_time": [6600.0, 7100.0]}]
)
def test_two_tracks_are_refused(track):
    stack = stack_of(np.zeros((4, 2, 2)), [(0, 2), (1, 3)])
    with pytest.raises(ValueError, match="different tracks"):
        stack.assign_coords({k: ("pair", v) for k, v in track.items()}).unwrap.timeseries()
