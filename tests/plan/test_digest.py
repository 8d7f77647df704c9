import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xunwrap.plan.digest import as_text, checksum

TYPES = st.sampled_from(["bool", "uint8", "int16", "float32", ">f4", "float64", "complex64"])


def image(dtype):
    return np.random.default_rng(0).integers(0, 3, (9, 11)).astype(dtype)


def whole(array):
    return as_text(checksum(array, (0, 0)))


@given(TYPES, st.integers(1, 8), st.integers(1, 10))
def test_blocks_add_up_to_the_whole(dtype, row, col):
    array = image(dtype)
    blocks = [
        checksum(array[top:bottom, left:right], (top, left))
        for top, bottom in [(0, row), (row, None)]
        for left, right in [(0, col), (col, None)]
    ]
    assert as_text(sum(blocks)) == whole(array)


@given(TYPES, st.integers(0, 8), st.integers(0, 10))
def test_any_one_pixel_counts(dtype, row, col):
    array = image(dtype)
    array[row, col] = not array[row, col]
    assert whole(array) != whole(image(dtype))


def test_place_and_sign_count_but_not_byte_order():
    array = image("float32")[:, :9]
    assert len({whole(a) for a in (array, array.T, array[::-1], array[:, ::-1], -array)}) == 5
    assert whole(array.astype(">f4")) == whole(array)


def test_a_canonical_checksum_ignores_only_what_a_store_may_lose():
    plain = np.array([np.nan, 0.0, 1.0], "f4")
    for dtype in ("f4", "f8", "c8"):
        sums = [
            checksum(values.astype(dtype), [0], canonical=True)
            for values in (
                plain,
                plain * np.float32([1, -1, 1]),
                np.copysign(plain, [-1, 1, 1]),
                -plain,
            )
        ]
        assert sums[0] == sums[1] == sums[2] != sums[3]
