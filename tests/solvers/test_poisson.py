import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.solvers.multigrid import integrate
from xunwrap.solvers.poisson import integrate_unweighted


@given(st.integers(1, 20), st.integers(1, 20))
def test_equals_the_multigrid_with_even_weights(rows, cols):
    rng = np.random.default_rng(0)
    dy, dx = rng.normal(size=(rows - 1, cols)), rng.normal(size=(rows, cols - 1))
    expected = integrate(dy, dx, np.ones(dy.shape), np.ones(dx.shape), tolerance=1e-8)
    np.testing.assert_allclose(integrate_unweighted(dy, dx), expected - expected.mean(), atol=1e-6)
