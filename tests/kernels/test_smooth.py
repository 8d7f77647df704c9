import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from xunwrap.kernels.smooth import box, gaussian
from xunwrap.kernels.windows import local_mean

shapes = st.tuples(st.integers(1, 30), st.integers(1, 90))


@given(shapes, st.sampled_from([1, 3, 9]))
def test_box_matches_scipy(shape, size):
    image = np.random.default_rng(0).normal(size=shape)
    expected = ndimage.uniform_filter(image, size, mode="constant")
    np.testing.assert_allclose(box(image, size), expected, atol=1e-6)


@given(shapes, st.sampled_from([3, 9]), st.sampled_from([0.5, 1]))
def test_box_within_a_mask_is_the_mean_of_its_pixels(shape, size, share):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < share
    image = (rng.normal(size=shape) * mask).astype(np.float32)
    expected = local_mean(image, mask, size)
    np.testing.assert_allclose(box(image, size, within=mask), expected, atol=1e-5)


@given(shapes, st.floats(0.5, 6))
def test_gaussian_matches_scipy(shape, sigma):
    image = np.random.default_rng(0).normal(size=shape)
    expected = ndimage.gaussian_filter(image, sigma, mode="constant", radius=int(2.5 * sigma))
    np.testing.assert_allclose(gaussian(image, sigma), expected, atol=1e-6)
