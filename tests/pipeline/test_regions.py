"""Regions that hang on little are on the right cycle, or under a label of their own."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from benchmarks.regions import crossing, islets
from xunwrap import simulate


def unwrapped(scene, **options):
    layers = {
        "interferogram": scene.interferogram,
        "coherence": scene.coherence,
        "mask": scene.mask,
    }
    pair = xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()})
    return pair.unwrap.coarse_fine(**options).compute()


def hides_an_error(scene, out):
    labels = out.conncomp.values
    wrong = ~scene.on_component_cycle(out.unwrapped_phase.values, labels) & (labels > 0)
    return ndimage.binary_opening(wrong, np.ones((3, 3))).mean() > 0.01


@pytest.mark.parametrize(("make", "most"), [(islets, 1), (crossing, 3)])
def test_few_scenes_hide_an_error_and_most_land_is_labelled(make, most):
    results = [(scene, unwrapped(scene, tile=160)) for scene in map(make, range(10))]
    assert sum(hides_an_error(*result) for result in results) <= most
    assert min((out.conncomp.values > 0)[scene.mask].mean() for scene, out in results) > 0.8


@pytest.mark.parametrize(
    ("width", "slope", "components"), [(2, 1.2, 1), (4, 0.2, 1), (4, 1.2, 2), (6, 0.2, 2)]
)
def test_labels_cross_a_channel_that_is_narrow_for_the_slope(width, slope, components):
    y, x = np.indices((64, 64))
    land = (abs(y - 32) < 8) & ((x < 30) | (x >= 30 + width))
    scene = simulate.observed(np.random.default_rng(0), slope * x, 0.7, 3, land)
    assert unwrapped(scene).conncomp.max() == components


@pytest.mark.parametrize("seed", range(4))
def test_a_high_rupture_gets_no_cut_from_its_tips_to_the_border(seed):
    y, x = np.indices((256, 256)) - 127.5
    slip = 6 * np.pi * (1 - (x / 100) ** 2).clip(0) ** 1.5
    truth = slip * np.sign(y) / (1 + abs(y) / 25)
    scene = simulate.observed(np.random.default_rng(seed), truth, 0.75, 8)
    assert scene.errors(unwrapped(scene).unwrapped_phase.values)[1] < 1


def test_the_smaller_side_of_a_fault_that_fades_into_a_whole_cycle_is_not_sure():
    y, x = np.indices((256, 256))
    truth = (y > 150) * 2 * np.pi * (1 + 0.48 * ((190 - x) / 60).clip(0, 1))
    out = unwrapped(simulate.observed(np.random.default_rng(0), truth, 0.9, 12))
    sure = (out.reliability > 0.9) & (out.conncomp == 1)
    assert sure[:130].mean() > 0.99 and not sure[170:].any()


def test_the_cuts_follow_a_fault_and_make_its_pair_doubtful():
    y, x = np.indices((192, 192))
    slip = 4 * np.pi * np.cos(((x - 96) / 70).clip(-1, 1) * np.pi / 2) ** 2
    scene = simulate.observed(
        np.random.default_rng(0), slip * np.sign(y - 95.5) / (1 + abs(y - 95.5) / 20), 0.9, 12
    )
    out = unwrapped(scene, extras=True, tile=128)
    rows, columns = np.nonzero(out.cuts.values == 1)
    assert abs(rows - 95.5).max() < 8
    assert np.unique(columns).size > 90
    (row,) = out.drop_vars("cuts").unwrap.report().itertuples()
    assert (row.verdict, "cut" in row.reason) == ("doubtful", True)
    assert row.cut_length == pytest.approx(np.unique(columns).size, rel=0.25)
    assert "cuts" in [axes.get_xlabel() for axes in out.unwrap.plot().axes]


@pytest.mark.parametrize("kind", ["everyday", "fields", "lakes", "subsidence", "single_look"])
def test_noise_and_steep_slopes_make_no_long_cut(kind):
    assert unwrapped(simulate.scene(kind, (256, 256))).unwrap.report().longest_cut.item() < 0.25


@pytest.mark.parametrize(
    ("side", "rows", "is_labelled"),
    [(128, 7, False), (128, 8, True), (64, 5, False), (64, 6, True)],
)
def test_an_islet_needs_64_pixels_or_a_hundredth_of_the_image_for_a_label(side, rows, is_labelled):
    land = np.zeros((side, side), bool)
    land[:24] = land[48 : 48 + rows, 24:32] = True
    out = unwrapped(simulate.observed(np.random.default_rng(0), land * 0.0, 0.99, 30, land))
    assert (out.conncomp[48 : 48 + rows, 24:32] == 2 * is_labelled).all()


@pytest.mark.parametrize("slope", [-0.9, 0.4])
def test_the_median_of_an_image_lies_within_a_cycle_of_0(slope):
    scene = simulate.observed(np.random.default_rng(0), slope * np.indices((96, 200))[1], 0.9, 12)
    assert abs(unwrapped(scene, tile=64).unwrapped_phase.median()) < 2 * np.pi
