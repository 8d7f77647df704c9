from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.estimate.blend import REACH
from xunwrap.pipeline.tiling import Tiling
from xunwrap.plan.source import regular_chunks, spans

sides = st.integers(1, 700)


@given(st.tuples(sides, sides), st.integers(16, 800), st.integers(16, 800))
def test_every_pixel_and_node_has_one_owner(shape, height, width):
    tiling = Tiling.of(shape, (height, width))
    pixels = np.zeros(shape, int)
    nodes = pixels[:: tiling.step, :: tiling.step].copy()
    for window in map(tiling.window, product(*spans(regular_chunks(tiling.tile, tiling.shape)))):
        pixels[window.pixels][window.core()] += 1
        nodes[window.nodes][window.core_nodes()] += 1
        for span, size in zip(window.spans, shape):
            assert span.low % REACH == 0
            assert span.low == 0 or span.start - span.low >= REACH
            assert span.high == size or (span.high - span.stop >= REACH and span.high % REACH == 1)
    assert (pixels == 1).all()
    assert (nodes == 1).all()


@pytest.mark.parametrize(("side", "step"), [(2048, 8), (8192, 8), (20_000, 32), (300_000, 512)])
def test_the_coarse_grid_stays_bounded(side, step):
    assert Tiling.of((side, side), None).step == step
