import numpy as np
import pytest

from xunwrap import simulate
from xunwrap.estimate.denoise import denoise
from xunwrap.estimate.looks import estimate_looks
from xunwrap.estimate.noise import Noise
from xunwrap.estimate.phasor import clean_layers
from xunwrap.estimate.residues import wrap

Y, X = np.indices((160, 192))


def denoised(truth, coherence, nlooks=4, mask=True):
    scene = simulate.observed(np.random.default_rng(0), truth, coherence, nlooks, mask)
    return scene, denoise(clean_layers(scene.interferogram, scene.coherence), Noise())


@pytest.mark.parametrize(
    ("truth", "coherence", "limit"),
    [
        (0.02 * X, 0.2, 0.3),
        (2.0 * X - Y, 0.3, 0.3),
        (14 * np.sin(X / 7) * np.sin(Y / 7), 0.7, 0.35),
    ],
    ids=["flat and faint", "steep and faint", "curved"],
)
def test_each_kind_of_fringe_finds_its_filter(truth, coherence, limit):
    scene, result = denoised(truth, coherence)
    assert (
        wrap(result.phase - truth).std() < limit < wrap(np.angle(scene.interferogram) - truth).std()
    )


def test_quality_is_the_mean_cosine_of_the_noise():
    scene, result = denoised(0.3 * X, 0.5)
    cosine = np.cos(np.angle(scene.interferogram) - scene.truth).mean()
    assert result.quality.mean() == pytest.approx(cosine, abs=0.1)


def test_pure_noise_and_wide_holes_are_gaps_but_narrow_holes_are_not():
    mask = (np.abs(Y - 40) > 7) & (Y != 120)
    _, result = denoised(0.1 * X, 0.7 * (X < 96), mask=mask)
    assert (result.weight[:, 110:] == 0).mean() > 0.85
    assert not result.weight[35:46].any()
    assert result.weight[60:, :90].all()


@pytest.mark.parametrize("nlooks", [4, 16])
def test_looks_are_estimated_within_a_factor(nlooks):
    scene, result = denoised(0.1 * X, 0.55, nlooks)
    assert 0.6 < estimate_looks(scene.coherence, result.quality) / nlooks < 1.6
