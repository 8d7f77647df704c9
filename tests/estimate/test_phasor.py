import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.estimate.phasor import clean_layers


@given(st.integers(-25, 25))
def test_phase_is_numpys_at_any_amplitude(exponent):
    angles = np.linspace(-3.14159, 3.14159, 2001)[None]
    signal = (10.0**exponent * np.exp(1j * angles)).astype(np.complex64)
    np.testing.assert_allclose(clean_layers(signal).phase, np.angle(signal), atol=6e-7)


def test_every_kind_of_no_data_becomes_zero():
    signal = np.array([[1j, 0, np.nan, np.inf, -3.4e38, 1j, 1j, 1j]])
    coherence = np.array([[1.05, 1, 1, 1, 1, np.nan, 1, 1]])
    mask = np.array([[2, 1, 1, 1, 1, 1, 0, np.nan]])
    clean = clean_layers(signal, coherence, mask)
    for layer, first in zip(clean, (1j, 1, np.pi / 2, True)):
        assert layer[0].tolist() == pytest.approx([first] + [0] * 7)
