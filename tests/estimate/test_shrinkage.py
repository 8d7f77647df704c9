import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.estimate.shrinkage import shrink


def run(image, size, threshold):
    planes = np.array([image.real, image.imag], np.float32)
    out = shrink(planes, size, threshold, np.full((3, *image.shape), np.nan, np.float32))
    return out[0] + 1j * out[1], out[2]


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]


def by_numpy(image, size, threshold):
    half = size // 2
    padded = np.pad(image, ((half, size), (half, size)))
    taper = np.sin(np.pi * (np.arange(size) + 0.5) / size)
    taper = np.outer(taper, taper)
    total = np.zeros_like(padded)
    for y in range(0, image.shape[0] + half, half):
        for x in range(0, image.shape[1] + half, half):
            spectrum = np.fft.fft2(padded[y : y + size, x : x + size] * taper, (size, size))
            power = np.abs(spectrum) ** 2
            floor = power.mean()
            for _ in range(3):
                floor = np.minimum(power, 2 * floor).mean() / (1 - np.exp(-2))
            q = power / (threshold * floor)
            patch = np.fft.ifft2(spectrum * q**2 / (q**2 + 1)) * taper
            total[y : y + size, x : x + size] += patch
    return total[half:-size, half:-size]


@given(st.integers(1, 40), st.integers(1, 300), st.sampled_from([8, 32]))
def test_matches_numpys_fft(rows, columns, size):
    image = noise((rows, columns)) + 2 * np.exp(1j * np.arange(columns))
    np.testing.assert_allclose(run(image, size, 3)[0], by_numpy(image, size, 3), atol=1e-4)


@pytest.mark.parametrize("size", [8, 32])
def test_own_gain_is_the_derivative_of_a_pixel_by_itself(size):
    image = noise((96, 96)) + np.exp(0.7j * np.arange(96))
    before, own = run(image, size, 3)
    slopes = []
    for step in (0.01, 0.01j):
        nudged = image.copy()
        nudged[50, 45] += step
        slopes.append(((run(nudged, size, 3)[0] - before)[50, 45] / step).real)
    assert np.mean(slopes) == pytest.approx(own[50, 45], rel=0.15)
