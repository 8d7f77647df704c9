import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.estimate.filters import FILTERS
from xunwrap.simulate.scenes import speckle

each_filter = pytest.mark.parametrize("kind", FILTERS.values(), ids=FILTERS)


def fringes(shape, coherence=0.6, seed=0):
    rows, cols = np.indices(shape)
    phase = 1.9 * cols - 0.7 * rows + 0.002 * rows**2
    return speckle(np.random.default_rng(seed), phase, coherence, 2)[0], phase


def error(interferogram, phase):
    return np.sqrt(np.mean(np.angle(interferogram * np.exp(-1j * phase)) ** 2))


@each_filter
def test_noise_falls_with_strength_and_dense_fringes_survive(kind):
    noisy, phase = fringes((96, 96))
    errors = [error(kind(strength).apply(noisy), phase) for strength in (0, 0.3, 0.6, 0.9)]
    assert errors[0] == error(noisy, phase)
    assert np.all(np.diff(errors) < 0)
    assert errors[-1] < errors[0] / 2.5


@each_filter
@given(top=st.integers(0, 40), left=st.integers(0, 40))
def test_a_block_with_its_halo_equals_the_whole_image(kind, top, left):
    noisy, _ = fringes((130, 130))
    smoother, halo = kind(1), kind.halo
    window = np.s_[top : top + 2 * halo + 9, left : left + 2 * halo + 9]
    inner = np.s_[halo:-halo, halo:-halo]
    block = smoother.apply(noisy[window].copy(), (top, left))
    np.testing.assert_allclose(block[inner], smoother.apply(noisy)[window][inner], atol=1e-5)


@each_filter
@given(rows=st.integers(1, 40), cols=st.integers(1, 40), scale=st.sampled_from([1e-20, 1, 1e20]))
def test_amplitude_and_no_data_are_kept(kind, rows, cols, scale):
    noisy = fringes((rows, cols))[0] * np.float32(scale)
    noisy[np.random.default_rng(rows).random(noisy.shape) < 0.3] = 0
    filtered = kind(0.8).apply(noisy)
    assert filtered.dtype == np.complex64
    np.testing.assert_allclose(np.abs(filtered), np.abs(noisy), rtol=1e-5)


@each_filter
@pytest.mark.parametrize("strength", [-0.1, 1.5, np.nan, "0.5", None])
def test_bad_strength(kind, strength):
    with pytest.raises(ValueError, match="strength must be"):
        kind(strength)
