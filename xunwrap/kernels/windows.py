"""Sums, means and maxima over small square windows, which are cut off at the image's border.

Whole shifted rows are combined, which is several times faster than scipy.ndimage at these sizes.
"""

from collections.abc import Iterable
from numbers import Integral

import numpy as np

Window = tuple[slice, slice]
"""Rows and columns of an image."""


def with_margin(window: Window, margin: int, shape: tuple[int, int]) -> tuple[Window, Window]:
    """Return `window` grown as far as the image allows, and where the original lies in that."""
    outer = [
        slice(max(s.start - margin, 0), min(s.stop + margin, n)) for s, n in zip(window, shape)
    ]
    inner = [slice(s.start - o.start, s.stop - o.start) for s, o in zip(window, outer)]
    return (outer[0], outer[1]), (inner[0], inner[1])


def check_window(window: int, smallest: int = 3, largest: int = 65) -> None:
    """Raise unless `window` is an odd number of pixels in the given range."""
    if not isinstance(window, Integral) or not smallest <= window <= largest or window % 2 == 0:
        raise ValueError(
            f"window must be an odd number of pixels from {smallest} to {largest}, not {window!r}"
        )


def combine_shifted(
    image: np.ndarray,
    offsets: Iterable[int],
    combine: np.ufunc = np.add,
    axes: tuple[int, ...] = (-2, -1),
) -> np.ndarray:
    """Combine each pixel with those at `offsets` on either side, along one axis after the other."""
    for axis in axes:
        result = image.copy()
        source, target = image.swapaxes(0, axis), result.swapaxes(0, axis)
        for offset in offsets:
            combine(target[offset:], source[:-offset], out=target[offset:])
            combine(target[:-offset], source[offset:], out=target[:-offset])
        image = result
    return image


def window_sum(image: np.ndarray, window: int, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    """Return the sum over a centred window of odd size."""
    return combine_shifted(image, range(1, window // 2 + 1), axes=axes)


def local_mean(values: np.ndarray, valid: np.ndarray, window: int) -> np.ndarray:
    """Return the mean of the `valid` pixels in a centred window of odd size; 0 if there
    are none.
    """
    count = window_sum(valid.astype(np.uint16), window)
    return window_sum(np.where(valid, values, 0), window) / np.maximum(count, 1)


def dilate(mask: np.ndarray, radius: int) -> np.ndarray:
    """Return True within `radius` rows and columns of a true pixel."""
    return combine_shifted(mask, range(1, radius + 1), np.logical_or)
