from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from xunwrap.data.layers import select_layers
from xunwrap.plan import mapping


def stack(shape):
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "phase": (("pair", "y", "x"), rng.uniform(-3, 3, (2, *shape)).astype(">f8")),
            "coherence": (("x", "y"), rng.random(shape).T),
            "mask": (("y", "x"), rng.random(shape) > 0.2),
        }
    )


@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    halo=st.integers(0, 10),
    chunk=st.none() | st.integers(5, 30),
)
def test_blocks_give_the_answer_of_the_whole_image(shape, halo, chunk):
    def widest(image):
        return ndimage.maximum_filter(image, 2 * halo + 1, mode="nearest", axes=(-2, -1))

    def function(block):
        rows, cols = np.indices(block.interferogram.shape)
        place = 100 * (rows + block.origin[0]) + cols + block.origin[1]
        return np.stack([widest(block.interferogram.real), place])

    ds = stack(shape)
    layers = select_layers(ds if chunk is None else ds.chunk(chunk))
    with mock.patch.object(mapping, "BLOCK_SIZE", 8):
        filtered, place = layers.map(function, halo, np.float32, bands=2).compute()
    expected = widest((np.cos(ds.phase) * ds.mask).values)
    np.testing.assert_allclose(filtered, expected, atol=1e-6)
    assert (place == np.add.outer(100 * np.arange(shape[0]), np.arange(shape[1]))).all()


def test_nothing_is_computed_at_the_call_and_bad_coherence_is_noticed_later():
    ds = stack((6, 7)).chunk()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        layers = select_layers(ds.assign(coherence=255 * ds.coherence))
        lazy = layers.map(lambda block: block.interferogram.real, 2, np.float32)
    assert lazy.shape == (2, 6, 7)
    with pytest.raises(ValueError, match="coherence must lie"):
        lazy.compute()
