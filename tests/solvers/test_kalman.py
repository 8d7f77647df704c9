import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.solvers.tiles import hill, rms_error, tile_of
from xunwrap.solvers.kalman import Kalman
from xunwrap.solvers.protocol import Tile


def unscented_update(mean, variance, observed, noise):
    """The textbook update, with its matrices."""
    points = mean + np.sqrt(3 * variance) * np.array([0, 1, -1])
    weights = np.array([4, 1, 1]) / 6
    seen = np.array([np.cos(points), np.sin(points)])
    expected = seen @ weights
    spread = seen - expected[:, None]
    covariance = (spread * weights) @ spread.T + noise * np.eye(2)
    gain = np.linalg.solve(covariance, spread @ (weights * (points - mean)))
    return mean + gain @ ([np.cos(observed), np.sin(observed)] - expected)


def extended_update(mean, variance, observed, noise):
    """The textbook update, with the Jacobian of (cos, sin)."""
    jacobian = np.array([-np.sin(mean), np.cos(mean)])
    covariance = variance * np.outer(jacobian, jacobian) + noise * np.eye(2)
    gain = np.linalg.solve(covariance, variance * jacobian)
    return mean + gain @ [np.cos(observed) - np.cos(mean), np.sin(observed) - np.sin(mean)]


@pytest.mark.parametrize(
    ("update", "textbook"), [("sigma_points", unscented_update), ("linear", extended_update)]
)
@given(first=st.floats(-3, 3), second=st.floats(-3, 3), coherence=st.floats(0.5, 0.99))
def test_one_step_equals_the_textbook_filter(update, textbook, first, second, coherence):
    signal = np.exp(1j * np.array([[first, second]])).astype(np.complex64)
    flat = np.full((1, 2), coherence, np.float32)
    phase = (
        Kalman(terrain=False, roughness=0.5, update=update)
        .solve(Tile(signal, flat, 4, flat, flat, weight=flat))
        .phase
    )
    noise = (1 - coherence**2) / (8 * coherence**2)
    expected = [first, textbook(first, noise + 0.25, second, noise)]
    np.testing.assert_allclose(phase[0], expected, atol=1e-4)


def test_less_roughness_filters_more():
    truth = hill((64, 64))
    tile = tile_of(truth, coherence=0.7)
    raw = np.angle(tile.interferogram * np.exp(-1j * truth)).std()
    smooth, rough = (rms_error(Kalman(roughness=r).solve(tile).phase, truth) for r in (0.2, 0.8))
    assert smooth < 0.8 * rough < 0.8 * raw
