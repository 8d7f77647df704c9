import numpy as np
import pytest

import xunwrap  # noqa: F401
from tests.stack.stacks import clean_stack, cycles_off, neighbours, spoiled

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


def test_one_detrended_pair_does_not_stop_the_mending_of_those_far_from_it():
    truth = clean_stack(neighbours(12, 3), SHAPE)
    truth["unwrapped_phase"].values[0] += ramps(0, 3)[1]
    with pytest.warns(UserWarning, match="are left unmended"):
        closed = spoiled(truth, (24, np.s_[10:30, 10:40], 1)).unwrap.close_loops().compute()
    assert not cycles_off(closed, truth).any()
