import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.estimate.chirp_z import chirp_z_frequency
from xunwrap.estimate.residues import wrap

ZOOMED_BIN = 2 * (2 * np.pi / 32) / 128
slopes = st.floats(-np.pi, np.pi)


@given(down=slopes, across=slopes, window=st.sampled_from([5, 9, 31]))
def test_a_plane_wave_is_found_to_a_zoomed_bin_up_to_the_border(down, across, window):
    rows, cols = np.indices((21, 34))
    wave = np.exp(1j * (down * rows + across * cols)).astype("c8")
    found = chirp_z_frequency(wave, window, rows >= 0)
    assert np.abs(wrap(found - np.reshape([down, across], (2, 1, 1)))).max() < ZOOMED_BIN


def test_the_estimate_is_centred_on_its_pixel():
    rows, cols = np.indices((60, 60))
    found = chirp_z_frequency(np.exp(0.02j * (rows**2 - cols**2)).astype("c8"), 9, rows >= 0)
    inner = np.s_[:, 8:-8, 8:-8]
    np.testing.assert_allclose(found[inner], 0.04 * np.array([rows, -cols])[inner], atol=0.005)


@given(window=st.sampled_from([5, 9, 15]), seed=st.integers(0, 99))
def test_a_few_wanted_pixels_get_the_same_values_as_among_all(window, seed):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((30, 2 * 31), np.float32).view(np.complex64)
    few = rng.random(noise.shape) < 0.02
    expected = chirp_z_frequency(noise, window, noise != 0)[:, few]
    np.testing.assert_allclose(chirp_z_frequency(noise, window, few)[:, few], expected, atol=1e-5)
