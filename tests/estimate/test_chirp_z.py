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
    found = chirp_z_frequency(np.exp(1j * (down * rows + across * cols)).astype("c8"), window)
    assert np.abs(wrap(found - np.reshape([down, across], (2, 1, 1)))).max() < ZOOMED_BIN


def test_the_estimate_is_centred_on_its_pixel():
    rows, cols = np.indices((60, 60))
    found = chirp_z_frequency(np.exp(0.02j * (rows**2 - cols**2)).astype("c8"), 9)
    inner = np.s_[:, 8:-8, 8:-8]
    np.testing.assert_allclose(found[inner], 0.04 * np.array([rows, -cols])[inner], atol=0.005)
