import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.solvers.tiles import hill, tile_of, vortex
from xunwrap.solvers.branch_cut import BranchCut
from xunwrap.solvers.cuts import place_cuts, without_ties
from xunwrap.solvers.path import integrate_along_path

SHAPE = (48, 64)
EVERYWHERE = np.ones(SHAPE, bool)


@settings(max_examples=150)
@given(
    coherence=st.floats(0.5, 0.95),
    gaps=st.sampled_from([0, 0.03, 0.15, 0.35]),
    blur=st.sampled_from([0, 1, 3]),
    seed=st.integers(0, 10**6),
    levels=st.sampled_from([8, 256, 2**20]),
)
def test_no_jump_is_left_between_the_cuts(coherence, gaps, blur, seed, levels):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), blur)
    usable = noise >= np.quantile(noise, gaps)
    wrapped = np.angle(tile_of(hill(SHAPE), coherence=coherence, nlooks=2, seed=seed).interferogram)
    wrapped = without_ties(np.rint(wrapped * levels / (2 * np.pi)) * (2 * np.pi / levels))
    free = usable & ~place_cuts(wrapped, usable)
    phase = integrate_along_path(wrapped, free, free)
    for axis in (0, 1):
        assert not (np.abs(np.diff(phase, axis=axis)) > np.pi + 1e-4).any()


def test_cuts_take_the_short_way_to_a_partner_or_the_border():
    phase = vortex(SHAPE, 20, 25) - vortex(SHAPE, 20, 31) + vortex(SHAPE, 3, 50)
    expected = np.zeros(SHAPE, bool)
    expected[20, 25:32] = expected[:4, 50] = True
    np.testing.assert_array_equal(place_cuts(np.angle(np.exp(1j * phase)), EVERYWHERE), expected)


def test_a_charge_hidden_in_a_gap_is_cut_to_the_border():
    usable = EVERYWHERE.copy()
    usable[6:14, 26:36] = False
    cuts = place_cuts(vortex(SHAPE, 10, 30), usable) & usable
    np.testing.assert_array_equal(np.nonzero(cuts)[0], range(6))


def two_banks(**fields):
    coherence = np.ones(SHAPE)
    coherence[:, 20:26] = 0
    return tile_of(hill(SHAPE), coherence=coherence, nlooks=64, **fields)


@pytest.mark.parametrize(
    ("seed", "origin", "left", "right"),
    [
        (None, (0, 0), True, True),
        ((5, 5), (0, 0), True, False),
        ((5, 25), (0, 0), False, True),
        ((105, 105), (100, 100), True, False),
        ((105, 5), (100, 100), True, False),
        ((105, 190), (100, 100), False, True),
        ((5, 105), (100, 100), True, True),
    ],
)
def test_the_seed_selects_the_region_on_its_side_of_a_river(seed, origin, left, right):
    phase = BranchCut(0.5, seed).solve(two_banks(origin=origin, image_shape=(200, 200))).phase
    assert (np.isfinite(phase[:, :20]) == left).all()
    assert np.isnan(phase[:, 20:26]).all()
    assert (np.isfinite(phase[:, 26:]) == right).all()


def test_regions_separated_by_cuts_do_not_touch():
    coherence = np.ones(SHAPE)
    coherence[:, 16:48] = 0
    phase = BranchCut().solve(tile_of(hill(SHAPE), coherence=coherence)).phase
    regions, _ = ndimage.label(np.isfinite(phase))
    assert 0 != regions[20, 5] != regions[20, 58] != 0


def test_a_seed_outside_the_image_is_refused():
    with pytest.raises(ValueError, match="outside the image of 48 x 64"):
        BranchCut(seed=(48, 0)).solve(two_banks())
