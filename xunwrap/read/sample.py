"""Sampling a few windows of an image when it is opened, so that misreading shows early."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from xunwrap.kernels.windows import Window
from xunwrap.read.band import Band

_WHOLE_PIXELS = 512 * 512
"""An image of up to this many pixels is sampled whole."""
_WINDOW = (32, 128)
"""The (rows, columns) of each window of a larger image; wide, since files are stored by row.

Both sizes are judgements: larger samples miss fewer areas of fill, but make opening slower.
"""


@dataclass(frozen=True)
class PixelSample:
    """Windows of an image. The last holds its last pixel, so that a truncated file fails here."""

    windows: np.ndarray
    """(windows, rows, columns)"""

    @classmethod
    def of(cls, band: Band) -> Self:
        """Sample 3 x 3 windows, or two for a companion, and 6 x 6 if those are constant."""
        spread = spread_windows(band.grid.shape, 3)
        # Each window decompresses a block. Only the phase has fill to be found at its borders.
        if band.role in ("coherence", "mask", "conncomp") and len(spread) > 2:
            spread = [spread[len(spread) // 2], spread[-1]]
        windows = np.stack(band.read(spread))
        with np.errstate(invalid="ignore"):
            varied = (windows != windows[:, :1, :1]) & np.isfinite(windows)
        if len(windows) > 1 and band.role not in ("mask", "conncomp") and not varied.any():
            windows = np.stack(band.read(spread_windows(band.grid.shape, 6)))
        return cls(windows)

    @property
    def values(self) -> np.ndarray:
        """The finite values, flattened."""
        return self.windows[np.isfinite(self.windows)]

    @property
    def steps(self) -> np.ndarray:
        """The absolute differences between finite neighbours, along rows and columns."""
        steps = np.concatenate([np.diff(self.windows, axis=axis).ravel() for axis in (1, 2)])
        return np.abs(steps[np.isfinite(steps)])


def spread_windows(shape: tuple[int, int], count: int) -> list[Window]:
    """Return a small image whole, or `count` by `count` windows of a larger one."""
    if shape[0] * shape[1] <= _WHOLE_PIXELS:
        return [(slice(0, shape[0]), slice(0, shape[1]))]
    rows, columns = (_spans(side, min(side, size), count) for side, size in zip(shape, _WINDOW))
    return list(product(rows, columns))


def _spans(side: int, size: int, count: int) -> list[slice]:
    starts = np.unique(np.linspace(0, side - size, count, dtype=int))
    return [slice(start, start + size) for start in starts.tolist()]
