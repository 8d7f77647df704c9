"""Windows that are read together have the values of windows that are read one by one."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.plan import source
from xunwrap.plan.source import Source

VALUES = np.arange(30 * 50).reshape(30, 50)


class Counting:
    def __init__(self):
        self.read = 0

    def __getitem__(self, region):
        self.read += VALUES[region].size
        return VALUES[region]


@given(st.integers(3, 30), st.integers(3, 50), st.integers(0, 2), st.sampled_from([1, 400, 2000]))
def test_overlapping_tiles_are_read_together_as_far_as_the_limit_allows(rows, columns, halo, limit):
    tiles = [
        np.s_[max(y - halo, 0) : min(y + rows + halo, 30), max(x - halo, 0) : min(x + columns, 50)]
        for y in range(0, 30, rows)
        for x in range(0, 50, columns)
    ]
    array, usual = Counting(), source._MOST_READ_VALUES
    source._MOST_READ_VALUES = limit
    try:
        found = list(Source.of(array, VALUES.shape, VALUES.dtype).read_each(tiles))
    finally:
        source._MOST_READ_VALUES = usual
    assert len(found) == len(tiles)
    assert all(np.array_equal(own, VALUES[tile]) for own, tile in zip(found, tiles))
    assert array.read <= (VALUES.size if limit > VALUES.size else sum(own.size for own in found))
