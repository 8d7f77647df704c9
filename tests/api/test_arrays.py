import numpy as np
import pytest

import xunwrap
from xunwrap import simulate


def test_a_stack_shares_one_mask():
    scene = simulate.scene("islands", (96, 96))
    igram = np.stack([scene.interferogram + ~scene.mask] * 2)
    unw, conncomp = xunwrap.unwrap(igram, scene.coherence, scene.nlooks, mask=scene.mask)
    assert (unw.dtype, conncomp.dtype, unw.shape) == (np.float32, np.uint32, igram.shape)
    np.testing.assert_array_equal(np.isfinite(unw[1]), scene.mask)
    assert scene.errors(unw[1])[0] < 0.5


def test_masked_arrays_are_honoured():
    hidden = np.eye(5, dtype=bool)
    unw, _ = xunwrap.unwrap(np.ma.array(np.ones((5, 5), complex), mask=hidden))
    np.testing.assert_array_equal(np.isnan(unw), hidden)


@pytest.mark.parametrize(
    ("args", "message"),
    [((np.ones(5),), "igram must be an image"), ((np.ones((4, 5)), np.ones((5, 4))), "one grid")],
)
def test_wrong_shapes_are_named(args, message):
    with pytest.raises(ValueError, match=message):
        xunwrap.unwrap(*args)
