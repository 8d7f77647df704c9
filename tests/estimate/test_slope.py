import numpy as np
import pytest

from xunwrap.estimate.residues import wrap
from xunwrap.estimate.slope import expected_slope


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("steepest", [2.5, 4.5, -4.5])
def test_the_slope_is_followed_past_half_a_cycle(axis, steepest):
    y, x = np.indices((120, 130))
    slope = steepest * np.exp(-((y - 60) ** 2 + (x - 65) ** 2) / 500)
    phase = wrap(np.cumsum(slope, axis=axis)).astype(np.float32)
    found = expected_slope(phase, np.ones_like(phase), axis)
    np.testing.assert_allclose(found, slope, atol=0.1)
