import numba
import numpy as np
from scipy.special import expit

from xunwrap.kernels.pointwise import logistic


def test_logistic_matches_scipy():
    x = np.r_[np.linspace(-60, 60, 2001), -np.inf, np.inf, np.nan].astype(np.float32)
    found = numba.njit(lambda values: [logistic(value) for value in values])(x)
    np.testing.assert_allclose(found, expit(x), atol=1e-6)
