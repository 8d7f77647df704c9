"""How right and how honest the whole pipeline is, on scenes with known truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import xunwrap  # noqa: F401
from xunwrap import simulate

SHAPE = (384, 400)
# The others may fall into components with offsets of their own, and test_trust.py judges them.
JOINED = [kind for kind in simulate.KINDS if kind not in ("rupture", "river")]


def unwrapped(scene, **options):
    layers = {name: getattr(scene, name) for name in ("interferogram", "coherence", "mask")}
    ds = xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()})
    return ds.unwrap.coarse_fine(**options).compute()


@cache
def solved(kind, tile):
    scene = simulate.scene(kind, SHAPE, seed=7)
    return scene, unwrapped(scene, tile=tile)


@pytest.mark.parametrize("kind", JOINED)
def test_few_patches_are_wrong(kind):
    scene, out = solved(kind, 100)
    limit = {"mountains": 2, "points": 1}.get(kind, 0.05)
    assert scene.errors(out.unwrapped_phase.values)[1] < limit


@pytest.mark.parametrize("kind", JOINED)
def test_tiles_give_the_untiled_answer(kind):
    scene, whole = solved(kind, 512)
    reference = replace(scene, truth=whole.unwrapped_phase.values)
    limit = {"mountains": 0.5, "points": 1}.get(kind, 0.05)
    assert reference.errors(solved(kind, 100)[1].unwrapped_phase.values)[1] < limit


def test_a_tile_that_a_fault_cuts_in_two_is_steered():
    scene = simulate.scene("fault", (512, 512), seed=1)
    assert scene.errors(unwrapped(scene, tile=48).unwrapped_phase.values)[1] < 0.05


def test_land_cut_off_by_noise_is_bridged_with_the_slope():
    y, x = np.indices(SHAPE)
    land = np.abs(x + 0.3 * y - 250) > 20
    scene = simulate.observed(np.random.default_rng(0), 0.4 * x + 0.1 * y, 0.7 * land, 6)
    out = unwrapped(scene, tile=128)
    assert scene.errors(out.unwrapped_phase.values)[1] < 0.05
    assert {int(out.conncomp[200, 20]), int(out.conncomp[200, 380])} == {1, 2}


@pytest.mark.parametrize("share", [0.02, 0.2, 0.5, 0.6])
@pytest.mark.parametrize("nlooks", [4, 40], ids=["noisy", "without residues"])
def test_scattered_pixels_are_joined(share, nlooks):
    rng = np.random.default_rng(0)
    truth, mask = simulate.atmosphere(rng, SHAPE, 0.15), rng.random(SHAPE) < share
    scene = simulate.observed(rng, truth, 0.7, nlooks, mask)
    assert scene.errors(unwrapped(scene, tile=200).unwrapped_phase.values)[0] < 0.5


def test_bridged_islands_keep_their_own_labels_in_order_of_size():
    scene, out = solved("islands", 100)
    labels = out.conncomp.values
    sizes = np.bincount(labels.ravel())[1:]
    assert len(sizes) > 2
    assert (np.diff(sizes) <= 0).all()
    assert sizes.sum() > 0.98 * scene.mask.sum()
    islands = ndimage.label(scene.mask)[0]
    assert all(np.unique(islands[labels == k + 1]).size == 1 for k in range(len(sizes)))
    assert (labels == solved("islands", 512)[1].conncomp.values).mean() > 0.999


def test_pure_noise_is_not_labelled():
    scene = simulate.observed(np.random.default_rng(0), np.zeros(SHAPE), 0.0, 4)
    assert (unwrapped(scene, tile=128).conncomp > 0).mean() < 0.01


def test_reliability_is_calibrated():
    stated, right = [], []
    for kind in simulate.KINDS:
        scene, out = solved(kind, 100)
        labels = out.conncomp.values
        stated.append(out.reliability.values[labels > 0])
        right.append(scene.on_component_cycle(out.unwrapped_phase.values, labels)[labels > 0])
    stated, right = np.concatenate(stated), np.concatenate(right)
    tenths = np.minimum(stated * 10, 9).astype(int)
    filled = [tenth for tenth in range(10) if (tenths == tenth).sum() > 1000]
    assert len(filled) >= 4
    for tenth in filled:
        assert right[tenths == tenth].mean() == pytest.approx(
            stated[tenths == tenth].mean(), abs=0.05
        )
