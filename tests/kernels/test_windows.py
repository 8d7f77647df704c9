import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from xunwrap.kernels.windows import dilate, window_sum


@given(st.tuples(st.integers(1, 12), st.integers(1, 12)), st.integers(0, 7))
def test_equal_scipy(shape, radius):
    image, side = np.random.default_rng(0).random(shape), 2 * radius + 1
    mean = ndimage.uniform_filter(image, side, mode="constant")
    np.testing.assert_allclose(window_sum(image, side), mean * side**2)
    assert (dilate(image > 0.9, radius) == ndimage.maximum_filter(image > 0.9, side)).all()
