import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from xunwrap.kernels.regions import label_regions


@given(st.integers(1, 40), st.integers(1, 40), st.floats(0, 1), st.integers(0, 99))
def test_matches_scipy(rows, columns, share, seed):
    inside = np.random.default_rng(seed).random((rows, columns)) < share
    labels, count = label_regions(inside, np.zeros(inside.shape, np.float32))
    expected, expected_count = ndimage.label(inside)
    assert count == expected_count
    np.testing.assert_array_equal(labels, expected)


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 99))
def test_steps_separate_regions_as_on_a_doubled_grid(rows, columns, seed):
    rng = np.random.default_rng(seed)
    inside, phase = rng.random((rows, columns)) < 0.9, rng.random((rows, columns), np.float32)
    doubled = np.zeros((2 * rows - 1, 2 * columns - 1), bool)
    doubled[::2, ::2] = inside
    doubled[1::2, ::2], doubled[::2, 1::2] = (abs(np.diff(phase, axis=a)) <= 0.5 for a in (0, 1))
    expected, found = ndimage.label(doubled)[0][::2, ::2], label_regions(inside, phase, 0.5)[0]
    assert ((expected > 0) == (found > 0)).all()
    assert (
        len(set(zip(expected.flat, found.flat))) == len(set(expected.flat)) == len(set(found.flat))
    )


def test_a_step_parts_regions_unless_there_is_a_way_round():
    phase = np.float32([[0, 9, 9], [0, 9, 9], [0, 9, 9]])
    inside = np.ones((3, 3), bool)
    assert label_regions(inside, phase, 5)[0].tolist() == [[1, 2, 2]] * 3
    phase[2, 1] = 4.5
    assert label_regions(inside, phase, 5)[1] == 1
