import numpy as np
from scipy import ndimage

from tests.solvers.tiles import tile_of, vortex
from xunwrap.solvers.pll import PhaseLockedLoop, markov_weights


def test_the_frequency_follows_a_growing_slope_even_past_half_a_cycle():
    truth = 0.01 * np.indices((20, 200))[1] ** 2.0
    phase = PhaseLockedLoop().solve(tile_of(truth)).phase
    assert np.diff(truth).max() > 1.2 * np.pi
    assert np.ptp(phase - truth) < 0.5


def test_weights_favour_the_direction_in_which_the_phase_is_smooth():
    ridges = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), (0.5, 6))
    weights = markov_weights(np.exp(3j * ridges))
    assert weights[1, 0] > 5 * weights[0, 1]
    np.testing.assert_allclose(markov_weights(np.exp(3j * ridges.T)), weights.T)


def test_cycle_slips_at_a_true_discontinuity_get_low_quality_and_can_be_masked():
    shape = (64, 64)
    tile = tile_of(vortex(shape, 30, 16) - vortex(shape, 30, 48), coherence=0.95)
    solution = PhaseLockedLoop().solve(tile)
    slipped = np.cos(solution.phase - np.angle(tile.interferogram)) < -0.8
    assert slipped.any()
    assert solution.quality[slipped].max() < 0.3
    masked = PhaseLockedLoop(mask_aliasing=True).solve(tile).phase
    assert np.isnan(masked[slipped]).all()
    assert np.isfinite(masked).mean() > 0.85
