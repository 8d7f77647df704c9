import numpy as np
import pytest
from scipy import special

import xunwrap
from xunwrap import simulate


@pytest.mark.parametrize("coherence", [0.3, 0.8])
def test_single_look_noise_has_its_theoretical_mean_cosine(coherence):
    signal, _ = simulate.speckle(np.random.default_rng(0), np.ones((300, 300)), coherence, 1)
    expected = np.pi / 4 * coherence * special.hyp2f1(0.5, 0.5, 2, coherence**2)
    assert np.cos(np.angle(signal) - 1).mean() == pytest.approx(expected, abs=0.01)


def test_errors_in_patches_are_counted_apart_from_single_pixels():
    scene = simulate.scene("everyday", (100, 100))
    unwrapped = scene.truth + 4 * np.pi
    assert scene.errors(unwrapped) == (0, 0)
    unwrapped[:10] += 2 * np.pi
    unwrapped[50, ::4] = np.nan
    assert scene.errors(unwrapped) == pytest.approx((10.25, 10))


def test_the_true_phase_of_a_triplet_has_zero_closure_phase():
    truth = xunwrap.simulate_stack((30, 30), dates=3).true_phase.values
    assert np.abs(truth[1]).max() > 1
    np.testing.assert_allclose(truth[0] + truth[2], truth[1], atol=1e-4)
