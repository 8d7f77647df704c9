"""Right, or else not labelled: filtered and resampled input, ruptures, weak links and priors."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from xunwrap import simulate
from xunwrap.pipeline import tiling

SHAPE = (320, 336)
TAU = 2 * np.pi


def dataset(scene, **more):
    layers = {"interferogram": scene.interferogram, "coherence": scene.coherence} | more
    return xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()})


def unwrapped(scene, **options):
    return dataset(scene).unwrap.coarse_fine(**options).compute()


def percent_silently_wrong(scene, out):
    labels = out.conncomp.values
    wrong = (labels > 0) & ~scene.on_component_cycle(out.unwrapped_phase.values, labels)
    return 100 * ndimage.binary_opening(wrong & scene.scored, np.ones((3, 3))).mean()


@pytest.mark.parametrize("chain", simulate.CHAINS)
def test_land_is_labelled_and_open_water_is_not(chain):
    scene = simulate.delivered(simulate.scene("river", SHAPE, seed=7), chain)
    out = unwrapped(scene, tile=200)
    labelled = out.conncomp.values > 0
    open_water = ndimage.binary_erosion(scene.mask & (scene.ground_coherence == 0), iterations=8)
    assert labelled[open_water].mean() < 0.1
    assert labelled[scene.scored].mean() > 0.7
    assert percent_silently_wrong(scene, out) < 0.1


def test_resampled_water_is_found_without_coherence():
    scene = simulate.delivered(simulate.scene("river", SHAPE, seed=7), "nearest")
    out = dataset(scene).unwrap.coarse_fine(coherence=None).compute()
    open_water = ndimage.binary_erosion(scene.mask & (scene.ground_coherence == 0), iterations=8)
    assert (out.conncomp.values[open_water] > 0).mean() < 0.1


def test_filtered_phase_without_coherence_or_mask_warns_once():
    scene = simulate.delivered(simulate.scene("lakes", SHAPE, seed=7), "strong_filter")
    with pytest.warns(UserWarning, match="give the coherence, or a mask") as heard:
        dataset(scene).unwrap.coarse_fine(coherence=None, tile=128).compute()
    assert len(heard) == 1


@pytest.mark.parametrize("tile", [512, 150])
@pytest.mark.parametrize("chain", ["white", "mild_filter"])
def test_a_coherent_rupture_keeps_its_cycles_or_else_divides_the_labels(chain, tile):
    scenes = [simulate.delivered(simulate.scene("rupture", (512, 512), s), chain) for s in range(5)]
    results = [(scene, unwrapped(scene, tile=tile)) for scene in scenes]
    assert np.median([scene.errors(out.unwrapped_phase.values)[1] for scene, out in results]) < 0.5
    # Where the step is a whole number of cycles, the cut may stray and leave a lens.
    assert max(percent_silently_wrong(*result) for result in results) < 2


def test_rough_relief_is_no_rupture():
    labels = unwrapped(simulate.scene("mountains", (384, 400), seed=7)).conncomp.values
    assert (labels == 1).sum() > 0.95 * (labels > 0).sum()


def test_a_fault_from_border_to_border_divides_the_labels():
    y, x = np.indices(SHAPE)
    truth = (x > 160) * TAU * (0.6 + y / 70)
    scene = simulate.observed(np.random.default_rng(0), 0 * truth, 0.8, 8)
    scene = replace(scene, interferogram=scene.interferogram * np.exp(1j * truth))
    labels = unwrapped(scene).conncomp.values
    assert {labels[160, 40], labels[160, 300]} == {1, 2}


@pytest.mark.parametrize("tile", [512, 128])
def test_one_misleading_link_does_not_decide_the_far_bank(tile):
    y, x = np.indices(SHAPE)
    river, link = np.abs(x - 168) < 14, (np.abs(x - 168) < 14) & (np.abs(y - 100) < 5)
    twist = link * TAU * (x - 154) / 28
    scene = simulate.observed(np.random.default_rng(0), 0.1 * x, np.where(river, 0.25, 0.9), 8)
    moved = scene.interferogram * np.exp(1j * twist) * (link | ~river)
    out = unwrapped(
        replace(scene, interferogram=moved, coherence=scene.coherence * np.where(river, 0.2, 1)),
        tile=tile,
    )
    assert replace(scene, scored=~river).errors(out.unwrapped_phase.values)[1] < 0.05
    assert {int(out.conncomp[200, 20]), int(out.conncomp[200, 300])} == {1, 2}


@pytest.mark.parametrize("seed", range(3))
def test_the_coarser_grid_of_a_very_large_image_places_islands_too(monkeypatch, seed):
    scene = simulate.scene("islands", (512, 512), seed)
    monkeypatch.setattr(tiling, "_MOST_NODES", 8 * 8)
    assert tiling.Tiling.of((512, 512), 256).step == 64
    assert scene.errors(unwrapped(scene, tile=256).unwrapped_phase.values)[1] < 0.1


@pytest.mark.parametrize("share", [0.05, 0.2, 0.5])
def test_sparse_pixels_share_one_label(share):
    rng = np.random.default_rng(0)
    truth, mask = simulate.atmosphere(rng, SHAPE, 0.15), rng.random(SHAPE) < share
    labels = unwrapped(simulate.observed(rng, truth, 0.85, 4, mask), tile=200).conncomp.values
    assert (labels[mask] == 1).mean() > 0.9
    assert not labels[~mask].any()


def test_a_border_filled_with_zeros_earns_no_trust_and_does_no_harm():
    scene = simulate.scene("everyday", SHAPE, seed=7)
    y, x = np.indices(SHAPE) - 160
    frame = (np.abs(x + 0.2 * y) < 120) & (np.abs(y - 0.2 * x) < 70)
    filled = np.exp(1j * np.angle(scene.interferogram) * frame)
    out = unwrapped(replace(scene, interferogram=filled, coherence=scene.coherence * frame))
    assert not out.conncomp.values[~frame].any()
    assert out.reliability.values[~frame].max() <= 0.5
    assert (out.conncomp.values[frame] == 1).mean() > 0.95
    assert replace(scene, scored=frame).errors(out.unwrapped_phase.values)[1] == 0


@pytest.mark.parametrize("method", ["coarse_fine", "multigrid"])
def test_a_prior_undoes_aliasing(method):
    rng = np.random.default_rng(0)
    prior = 2.5 * simulate.scene("mountains", SHAPE).truth
    scene = simulate.observed(rng, simulate.atmosphere(rng, SHAPE, 0.2), 0.7, 5)
    moved = scene.interferogram * np.exp(1j * prior)
    scene = replace(scene, interferogram=moved, truth=scene.truth + prior)
    call = getattr(dataset(scene, model=prior).unwrap, method)
    assert scene.errors(call().unwrapped_phase.values)[1] > 20
    assert scene.errors(call(prior="model", tile=200).unwrapped_phase.values)[1] < 0.05


def test_a_prior_places_an_island():
    x = np.indices(SHAPE)[1]
    truth = 3 * TAU * (x > 168)
    scene = simulate.observed(np.random.default_rng(0), truth, 0.8, 8, np.abs(x - 168) > 40)
    out = dataset(scene, model=truth + 1).unwrap.coarse_fine(prior="model")
    assert scene.errors(out.unwrapped_phase.values)[0] < 0.1


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 100]), st.sampled_from(["rad", "degrees"]))
def test_with_any_prior_the_result_is_the_input_plus_whole_cycles(seed, size, units):
    rng = np.random.default_rng(seed)
    phase, prior = rng.uniform(-3, 3, (2, 40, 50)), size * rng.normal(size=(40, 50))
    prior[3, 4] = np.nan
    model = xr.DataArray(prior, dims=("y", "x"), attrs={"units": units})
    out = xr.DataArray(phase, dims=("pair", "y", "x")).unwrap.coarse_fine(prior=model, tile=32)
    cycles = (out.unwrapped_phase.values - phase) / TAU
    assert (np.isnan(cycles) == np.isnan(prior)).all()
    assert np.nanmax(np.abs(cycles - np.rint(cycles))) < 1e-4


def test_a_prior_on_another_grid_is_refused():
    ds = dataset(simulate.scene("everyday", (32, 32)))
    with pytest.raises(ValueError, match="the prior has the sizes"):
        ds.unwrap.coarse_fine(prior=xr.DataArray(np.zeros((8, 8)), dims=("y", "x")))
