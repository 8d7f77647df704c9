import pytest
from scipy import ndimage

from xunwrap import simulate
from xunwrap.estimate.noise import measure_image


def noise_of(kind, chain):
    scene = simulate.delivered(simulate.scene(kind, (288, 288), seed=7), chain)
    return measure_image({"signal": scene.interferogram, "coherence": scene.coherence})


@pytest.mark.parametrize("kind", ["everyday", "lakes", "mountains", "single_look"])
def test_raw_input_is_left_to_its_phase(kind):
    noise = noise_of(kind, "white")
    assert (noise.stride, noise.floor, noise.smoothed) == (1, None, False)


@pytest.mark.parametrize("chain", ["nearest", "bilinear"])
def test_resampling_shares_the_noise(chain):
    assert noise_of("lakes", chain).stride > 1


@pytest.mark.parametrize("chain", ["strong_filter", "few_looks_filtered", "low_pass"])
def test_under_a_filter_the_floor_is_the_coherence_of_water(chain):
    scene = simulate.delivered(simulate.scene("lakes", (288, 288), seed=7), chain)
    water = scene.coherence[ndimage.binary_erosion(scene.ground_coherence == 0, iterations=3)]
    assert noise_of("lakes", chain).floor == pytest.approx((water**2).mean() ** 0.5, rel=0.2)
