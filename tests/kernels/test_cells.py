import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from xunwrap.kernels.cells import cell_sums, interpolate_cells

shapes = st.tuples(st.integers(1, 30), st.integers(1, 90))


@given(shapes)
def test_cell_sums_include_partial_cells(shape):
    image = np.random.default_rng(0).random(shape, np.float32)
    rows = np.add.reduceat(image, range(0, shape[0], 4))
    np.testing.assert_allclose(
        cell_sums(image), np.add.reduceat(rows, range(0, shape[1], 4), 1), 1e-5
    )


@given(shapes)
def test_interpolation_between_cell_centres_matches_scipy(shape):
    cells = cell_sums(np.random.default_rng(0).random(shape, np.float32))
    interpolate_cells(cells, found := np.full(shape, np.nan, np.float32))
    places = (np.indices(shape) - 1.5) / 4
    expected = ndimage.map_coordinates(cells, places, order=1, mode="nearest")
    np.testing.assert_allclose(found, expected, atol=1e-5)
