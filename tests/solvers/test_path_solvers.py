"""What holds for all four solvers that follow a path."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import ndimage

from tests.solvers.tiles import hill, tile_of
from xunwrap.solvers.branch_cut import BranchCut
from xunwrap.solvers.kalman import Kalman
from xunwrap.solvers.path import quality_order
from xunwrap.solvers.pll import PhaseLockedLoop
from xunwrap.solvers.quality_guided import QualityGuided

SOLVERS = [BranchCut(), QualityGuided(), QualityGuided("coherence"), Kalman(), PhaseLockedLoop()]
sides = st.integers(1, 48)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@given(rows=sides, cols=sides, gaps=st.sampled_from([0, 0.1, 0.5, 1]))
@example(rows=1, cols=1, gaps=0)
@example(rows=1, cols=40, gaps=0)
@example(rows=40, cols=1, gaps=0)
def test_clean_phase_comes_back_in_every_region(solver, rows, cols, gaps):
    truth = hill((rows, cols), height=10)
    noise = ndimage.gaussian_filter(np.random.default_rng(rows).normal(size=truth.shape), 2)
    valid = noise >= np.quantile(noise, gaps) if gaps < 1 else np.zeros(truth.shape, bool)
    phase = solver.solve(tile_of(truth, valid=valid)).phase
    assert phase.dtype == np.float32
    assert np.isnan(phase[~valid]).all()
    assert np.isfinite(phase[valid]).sum() >= valid.sum() * (1 if gaps == 0 else 0.9)
    regions, count = ndimage.label(np.isfinite(phase))
    for label in range(1, count + 1):
        assert np.ptp(np.rint((phase - truth) / (2 * np.pi))[regions == label]) == 0


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_of_the_amplitude_does_not_matter(solver, scale):
    tile = tile_of(hill((40, 40)), coherence=0.9)
    scaled = type(tile)(**vars(tile) | {"interferogram": tile.interferogram * np.float32(scale)})
    np.testing.assert_allclose(solver.solve(scaled).phase, solver.solve(tile).phase, atol=0.01)


@given(rows=st.integers(1, 12), cols=st.integers(1, 12), seed=st.integers(0, 99))
def test_the_path_always_takes_the_best_adjacent_pixel(rows, cols, seed):
    rng = np.random.default_rng(seed)
    quality = rng.permutation(rows * cols).reshape(rows, cols) / (rows * cols)
    valid = rng.random(quality.shape) < 0.7
    done = np.zeros_like(valid)
    for pixel, parent in zip(*quality_order(quality, valid)):
        front = ndimage.binary_dilation(done) & valid & ~done
        assert (parent >= 0) == front.any()
        assert quality.flat[pixel] == quality[front if front.any() else valid & ~done].max()
        done.flat[pixel] = True
    np.testing.assert_array_equal(done, valid)


@pytest.mark.parametrize("quality", ["steps", "coherence"])
def test_quality_guided_goes_around_a_strip_of_noise(quality):
    truth = hill((64, 64))
    coherence = np.full(truth.shape, 0.98)
    coherence[:52, 28:36] = 0
    phase = QualityGuided(quality).solve(tile_of(truth, coherence=coherence, nlooks=16)).phase
    cycles = np.rint((phase - truth) / (2 * np.pi))
    assert np.ptp(cycles[~ndimage.binary_dilation(coherence == 0, iterations=2)]) == 0


@pytest.mark.parametrize(
    ("solver", "option", "values"),
    [
        (BranchCut, "threshold", [-0.1, 40, np.nan, "0.4"]),
        (BranchCut, "seed", [3, (1, 2, 3), (-1, 0), (0.5, 2), "centre"]),
        (QualityGuided, "quality", ["best"]),
        (Kalman, "terrain", ["no"]),
        (Kalman, "window", [1, 8, 33, 9.0]),
        (Kalman, "roughness", [0, np.nan, "1"]),
        (Kalman, "update", ["ekf"]),
        (PhaseLockedLoop, "gain", [0, 1.5, np.nan]),
        (PhaseLockedLoop, "mask_aliasing", ["no"]),
    ],
)
def test_bad_options_are_named(solver, option, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{option} must"):
            solver(**{option: value})
