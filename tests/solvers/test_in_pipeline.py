"""The solvers through the tiled pipeline, on a masked stack."""

from importlib.util import find_spec

import numpy as np
import pytest

import xunwrap


def along_rows(igram, corr, nlooks):
    phase = np.unwrap(np.angle(igram), axis=1)
    return phase + (np.unwrap(phase[:, 0]) - phase[:, 0])[:, None]


@pytest.mark.parametrize("fine", ["branch_cut", "quality_guided", "kalman", "pll", "snaphu"])
def test_tiles_join_and_the_result_is_congruent_with_the_unfiltered_input(fine):
    if fine == "snaphu" and not find_spec("snaphu"):
        pytest.skip("the snaphu extra is missing")
    stack = xunwrap.simulate_stack((128, 160), dates=3).isel(pair=[0, 2])
    out = stack.unwrap.coarse_fine(fine=fine, tile=96, filter="adaptive").compute()
    phase = out.unwrapped_phase.values
    assert np.isnan(out.unwrapped_phase.where(~stack.mask)).all()
    assert np.nanmax(np.abs(np.angle(stack.interferogram.values * np.exp(-1j * phase)))) < 1e-4
    cycles = np.rint((phase - stack.true_phase.values) / (2 * np.pi))
    right = cycles == np.nanmedian(cycles, axis=(1, 2), keepdims=True)
    assert (right & (out.conncomp == 1)).sum() > 0.95 * 2 * stack.mask.sum()


def test_a_function_unwraps_tile_by_tile():
    truth = xunwrap.simulate_stack((128, 160), dates=2).true_phase
    out = np.exp(1j * truth).unwrap.coarse_fine(fine=along_rows, tile=64)
    assert np.ptp((out.unwrapped_phase - truth).values) < 1e-3
