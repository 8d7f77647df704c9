"""Wrapped phase that was regridded as plain numbers."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from xunwrap import simulate
from xunwrap.estimate.noise import measure_image
from xunwrap.estimate.residues import wrap


def regridded(height, noise, step, lowest=-np.pi):
    """A bowl of this `height` in radians, and its phase wrapped from `lowest` and interpolated."""
    y, x = np.indices((200, 200)) - 100
    truth = height * np.exp(-(y**2 + x**2) / 2000) + x / 20
    noisy = truth + np.random.default_rng(0).normal(0, noise, truth.shape)
    places = np.indices([int(198 / step)] * 2) * step + 0.5
    phase = ndimage.map_coordinates((noisy - lowest) % (2 * np.pi) + lowest, places, order=1)
    return phase.astype("f4"), ndimage.map_coordinates(truth, places)


def cycles_off(phase, truth):
    with pytest.warns(UserWarning, match="interpolated as plain numbers"):
        out = xr.Dataset({"phase": (("y", "x"), phase)}).unwrap.coarse_fine(tile=128).compute()
    error = out.unwrapped_phase.values - truth
    return np.rint((error - np.median(error[:9, :9])) / (2 * np.pi)), out.conncomp.values


@pytest.mark.parametrize("lowest", [-np.pi, 0])
@pytest.mark.parametrize(("noise", "step"), [(0, 1), (0.2, 1.1), (0.2, 0.7)])
def test_no_fringe_is_lost(noise, step, lowest):
    cycles, labels = cycles_off(*regridded(60, noise, step, lowest))
    assert not ndimage.binary_opening(cycles, np.ones((3, 3))).any()
    assert (labels == 1).mean() > 0.9


def test_fringes_that_noise_has_ruined_lose_the_label_of_the_far_field():
    cycles, labels = cycles_off(*regridded(15, 0.7, 1))
    wrong = ndimage.binary_opening(cycles, np.ones((3, 3)))
    assert wrong.mean() > 0.05
    assert (wrong & (labels == labels[5, 5]) & (labels > 0)).mean() < 0.01


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-3.2, 3.2), st.floats(0, 2))
def test_no_plane_has_a_seam_however_steep_or_noisy(down, right, offset, noise):
    y, x = np.indices((96, 96))
    phase = down * y + right * x + offset + np.random.default_rng(0).normal(0, noise, y.shape)
    assert measure_image({"signal": wrap(phase).astype("f4")}).seam is None


@pytest.mark.parametrize("kind", simulate.KINDS)
def test_no_simulated_scene_has_a_seam(kind):
    assert measure_image({"signal": simulate.scene(kind, (192, 192)).interferogram}).seam is None
