import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from xunwrap.estimate.residues import wrap
from xunwrap.kernels.resample import interpolate


@given(st.integers(2, 6), st.integers(2, 6), st.integers(0, 99))
def test_agrees_with_scipy_inside_and_beyond_the_grid(rows, columns, seed):
    rng = np.random.default_rng(seed)
    grid = rng.normal(size=(rows, columns))
    y, x = rng.uniform(-1, rows, 7), rng.uniform(-1, columns, 5)
    oracle = RegularGridInterpolator((range(rows), range(columns)), grid, "linear", False, None)
    expected = oracle(tuple(np.meshgrid(y, x, indexing="ij")))
    np.testing.assert_allclose(interpolate(grid, y, x), expected, atol=1e-5)


def test_one_row_is_constant_and_angles_go_the_short_way():
    angles = interpolate(np.array([[3.0, -3.0]]), np.array([0, 2.5]), np.array([0.5]), wrap)
    np.testing.assert_allclose(angles, np.full((2, 1), np.pi), atol=1e-6)
