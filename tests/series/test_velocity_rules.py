import numpy as np
import pytest

import xunwrap  # noqa: F401
from tests.stack.stacks import clean_stack, neighbours


@pytest.mark.parametrize("dates, accepted", [(4, False), (5, True)])
def test_a_velocity_needs_half_the_rank_of_the_network(dates, accepted):
    """The network has 9 dates, so rank 8. One pixel has data only on the first few."""
    pairs = neighbours(9, 2)
    stack = clean_stack(pairs, (3, 3))
    stack.unwrapped_phase[[second >= dates for _, second in pairs], 2, 2] = np.nan
    series = stack.unwrap.timeseries(reference=(0, 0), wavelength=0.056).isel(y=2, x=2).compute()
    assert series.temporal_coherence > 0.99
    assert bool(series.velocity.notnull()) == accepted
