import numpy as np
import pytest

import xunwrap  # noqa: F401
from tests.stack.stacks import TAU, TRIANGLE, clean_stack, cycles_off, neighbours, spoiled

SHAPE = (96, 120)


def ramps(seed, cycles):
    """For each of 15 pairs, a plane that rises by about so many cycles across the image."""
    slopes = np.random.default_rng(seed).normal(0, 2 * np.pi * cycles / SHAPE[1], (15, 2))
    return np.tensordot(slopes, np.indices(SHAPE), 1).astype("f4")


@pytest.mark.parametrize("cycles", [0.5, 2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_pairs_that_were_detrended_one_by_one_are_left_alone(seed, cycles):
    stack = clean_stack(shape=SHAPE, seed=seed)
    stack["unwrapped_phase"] += ramps(seed, cycles)
    with pytest.warns(UserWarning, match="close the loops before detrending"):
        closed = stack.unwrap.close_loops().compute()
    assert not cycles_off(closed, stack).any()


def test_pairs_that_share_no_loop_with_a_detrended_one_are_corrected():
    truth = clean_stack(neighbours(12, 3), SHAPE)
    truth["unwrapped_phase"].values[0] += ramps(0, 3)[1]
    with pytest.warns(UserWarning, match="are not corrected"):
        closed = spoiled(truth, (24, np.s_[10:30, 10:40], 1)).unwrap.close_loops().compute()
    assert not cycles_off(closed, truth).any()


def test_a_quadratic_ramp_is_found_too():
    stack = clean_stack(TRIANGLE, SHAPE)
    y, x = np.indices(SHAPE) / np.reshape(SHAPE, (2, 1, 1)) - 0.5
    stack["unwrapped_phase"].values[0] += 3 * TAU * (y**2 + x**2)
    with pytest.warns(UserWarning, match="3 of 3 pairs"):
        closed = stack.unwrap.close_loops().compute()
    assert not cycles_off(closed, stack).any()


@pytest.mark.parametrize("kind", ["noise", "local bias"])
def test_noise_or_a_local_bias_is_not_taken_for_a_ramp(kind):
    truth = clean_stack(shape=SHAPE)
    phase = truth["unwrapped_phase"].values[4]
    if kind == "noise":
        phase[48:] += np.random.default_rng(0).uniform(-np.pi, np.pi, (48, 120))
    else:
        phase[64:80, :48] += 0.45 * TAU
    closed = spoiled(truth, (4, np.s_[10:30, 10:40], 1)).unwrap.close_loops().compute()
    assert not cycles_off(closed, truth)[:, :40].any()
