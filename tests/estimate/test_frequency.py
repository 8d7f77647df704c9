from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.papers.coarse_and_fine import METHODS, slope_bias
from benchmarks.papers.least_squares import aliased_peak, over_cramer_rao
from xunwrap.estimate import frequency
from xunwrap.estimate.frequency import FrequencyEstimator
from xunwrap.simulate.scenes import speckle

SLOPES = st.floats(-3.1, 3.1)


@given(st.sampled_from(METHODS), SLOPES, SLOPES, st.integers(4, 20), st.integers(4, 20))
def test_a_plane_is_exact_up_to_the_border(method, down, across, rows, cols):
    plane = np.exp(1j * np.add.outer(down * np.arange(rows), across * np.arange(cols)))
    dy, dx = FrequencyEstimator(method).estimate(plane.astype(np.complex64))
    np.testing.assert_allclose(dy, np.full((rows - 1, cols), down), atol=0.01)
    np.testing.assert_allclose(dx, np.full((rows, cols - 1), across), atol=0.01)


@pytest.mark.parametrize("decibels", [0, 10, 30])
def test_maximum_likelihood_reaches_the_cramer_rao_bound(decibels):
    assert 0.95 < over_cramer_rao(decibels) < 1.08


def test_only_the_difference_is_biased_towards_zero():
    assert slope_bias("difference", 2, side=128) < -1
    assert abs(slope_bias("maximum_likelihood", 2, side=128)) < 0.02
    assert abs(slope_bias("multiresolution", 2, side=128)) < 0.04


def test_only_multiresolution_follows_slopes_past_pi():
    hill = aliased_peak()
    noisy, slope = speckle(np.random.default_rng(0), hill, 0.9, 4)[0], np.diff(hill)
    aliased = np.abs(slope) > 3.4
    followed = {
        method: (np.abs(FrequencyEstimator(method).estimate(noisy)[1] - slope) < 1)[aliased].mean()
        for method in METHODS
    }
    assert followed["multiresolution"] > 0.95
    assert max(followed["difference"], followed["maximum_likelihood"]) < 0.2


@given(st.integers(0, 99))
def test_multiresolution_without_its_curl_limit_is_the_published_sum_over_levels(seed):
    signal = speckle(np.random.default_rng(seed), aliased_peak(4, 4, 24), 0.9, 4)[0]
    lag_one = signal[:, 1:] * signal[:, :-1].conj()
    fine, coarse = (
        ndimage.correlate(lag_one, np.outer(taps, taps), mode="constant")
        for taps in ([1, 1, 1], [1, 1, 2, 1, 2, 1, 1])
    )
    with patch.object(frequency, "_CURL_LIMIT", np.inf):
        found = FrequencyEstimator(window=7).estimate(signal)[1]
    np.testing.assert_allclose(found, np.angle(coarse) + np.angle(fine * coarse.conj()), atol=1e-3)


def test_multiresolution_keeps_a_coarser_level_where_the_curl_is_large():
    noisy = speckle(np.random.default_rng(0), np.zeros((128, 128)), 0.6, 1)[0]
    adaptive, finest = (FrequencyEstimator(window=size).estimate(noisy)[1] for size in (31, 3))
    assert adaptive.std() < 0.7 * finest.std()
