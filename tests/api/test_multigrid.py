import numpy as np
import pytest

from benchmarks.papers.coarse_and_fine import METHODS, image, relief, slc_pair
from benchmarks.papers.least_squares import SET_UPS, aliased_peak, recovered
from xunwrap.api.interferogram import form_interferogram
from xunwrap.api.unwrapping import multigrid
from xunwrap.simulate.scenes import speckle
from xunwrap.solvers import mcf

RELIEF = relief(None, 192) * 2 * np.pi / 600


def share_wrong(result, truth):
    cycles = np.rint((result.unwrapped_phase.values - truth) / (2 * np.pi))
    return np.mean(cycles != np.nanmedian(cycles))


def noisy_relief():
    return image(speckle(np.random.default_rng(0), RELIEF, 0.7, 4)[0])


@pytest.mark.parametrize("gradient", METHODS)
def test_tiled_result_is_right_and_congruent_without_minimum_cost_flow(gradient, monkeypatch):
    monkeypatch.setattr(mcf, "remove_residues", lambda *_: pytest.fail("flow was used"))
    noisy = noisy_relief()
    result = multigrid(noisy, tile=64, gradient=gradient).compute()
    assert share_wrong(result, RELIEF) < 0.005
    assert np.abs(np.angle(noisy * np.exp(-1j * result.unwrapped_phase))).max() < 1e-4


def test_difference_and_dct_lose_the_relief_that_maximum_likelihood_recovers():
    assert recovered(RELIEF, 0.6, 2, "difference + DCT")[0] < 0.7
    assert recovered(RELIEF, 0.6, 2, "maximum likelihood + multigrid")[0] > 0.93


def test_multiresolution_beats_maximum_likelihood_under_aliasing():
    assert recovered(aliased_peak(), 0.85, 4, "maximum likelihood + multigrid")[0] < 0.7
    assert recovered(aliased_peak(), 0.85, 4, "multiresolution + multigrid")[0] > 0.95


@pytest.mark.parametrize("name", SET_UPS)
def test_every_set_up_works_in_tiles_and_around_a_mask(name):
    mask = image(np.ones(RELIEF.shape, bool))
    mask[50:70, 100:130] = False
    whole, tiled = (
        multigrid(noisy_relief(), mask=mask, fine=SET_UPS[name], snap=False, tile=tile)
        for tile in (None, 96)
    )
    assert (tiled.unwrapped_phase.notnull() == mask).all()
    assert (tiled.unwrapped_phase - whole.unwrapped_phase).std() < 0.3  # radians


@pytest.mark.parametrize("name", SET_UPS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (3, 5)])
def test_tiny_images(name, shape):
    truth = np.add.outer(0.9 * np.arange(shape[0]), -1.1 * np.arange(shape[1]))
    assert share_wrong(multigrid(image(truth), fine=SET_UPS[name]), truth) == 0


def test_a_formed_interferogram_unwraps_to_the_full_phase():
    """After multilooking its steps far exceed π, so the flattening phase must be added back."""
    phase = RELIEF + np.arange(192)
    truth = image(phase).coarsen(y=4, x=4).mean().values
    assert share_wrong(multigrid(form_interferogram(slc_pair(phase))), truth) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": "fft"}, "choose from"),
        ({"gradient": "difference", "fine": "flow"}, "leave one out"),
        ({"snap": "no"}, "True or False"),
    ],
)
def test_nonsense_fails_at_the_call(options, message):
    with pytest.raises(ValueError, match=message):
        multigrid(image(np.zeros((3, 3))), **options)
