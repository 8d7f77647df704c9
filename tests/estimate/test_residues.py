import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.estimate.residues import residues


def test_vortices_carry_their_sign():
    y, x = np.mgrid[:8, :9]
    signal = (x - 2.5 + 1j * (y - 1.5)) * (x - 6.5 - 1j * (y - 5.5))
    expected = np.zeros((7, 8), np.int8)
    expected[1, 2], expected[5, 6] = 1, -1
    np.testing.assert_array_equal(residues(signal), expected)
    signal[2, 3] = expected[1, 2] = 0
    np.testing.assert_array_equal(residues(signal), expected)


@given(st.integers(0, 999), st.integers(2, 12), st.integers(2, 12))
def test_charges_sum_to_the_winding_of_the_border(seed, rows, cols):
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi, (rows, cols))
    border = np.r_[phase[0], phase[:, -1], phase[-1, ::-1], phase[::-1, 0]]
    assert residues(phase).sum() == round((np.unwrap(border)[-1] - border[0]) / (2 * np.pi))
