import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.pipeline.sides import find_sides


@given(st.integers(9, 19), st.integers(-3, 3), st.booleans())
def test_sides_meet_at_the_weakest_edges_and_sum_the_cuts_between(weak, cycles, turned):
    cores = np.zeros((12, 30), int)
    cores[:, :8], cores[:, 22:] = 1, 2
    weights, cuts = np.ones((2, 12, 30)), np.zeros((2, 12, 30))
    weights[1, :, weak], cuts[1, :, weak] = 0.01, cycles
    expected = 1 + (np.indices(cores.shape)[1] > weak)
    if turned:
        cores, expected = cores.T, expected.T
        weights, cuts = (array[::-1].swapaxes(1, 2) for array in (weights, cuts))
    sides = find_sides(cores, weights > 0, weights, cuts)
    np.testing.assert_array_equal(sides.labels, expected)
    assert sides.cycles.tolist() == [cycles] * 12
    assert sides.weights.tolist() == [0.01] * 12
