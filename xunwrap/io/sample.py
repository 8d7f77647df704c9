"""A few windows of an image, read at the start so that a misread is caught there."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from xunwrap.io.band import Band
from xunwrap.io.grid import Window

_WHOLE_PIXELS = 512 * 512
_WINDOW = 64


@dataclass(frozen=True)
class Sample:
    """Windows of one size, stacked. The last holds the file's last pixel, so truncation shows."""

    windows: np.ndarray

    @classmethod
    def of(cls, band: Band) -> Self:
        windows = np.stack(band.read(_windows(band.grid.shape, 3)))
        varied = (windows != windows[:, :1, :1]) & (windows == windows)
        if len(windows) > 1 and not varied.any():
            windows = np.stack(band.read(_windows(band.grid.shape, 8)))
        return cls(windows)

    @property
    def values(self) -> np.ndarray:
        return self.windows[np.isfinite(self.windows)]

    @property
    def steps(self) -> np.ndarray:
        """The sizes of the differences between valid neighbours."""
        steps = np.concatenate([np.diff(self.windows, axis=axis).ravel() for axis in (1, 2)])
        return np.abs(steps[np.isfinite(steps)])


def _windows(shape: tuple[int, int], count: int) -> list[Window]:
    if shape[0] * shape[1] <= _WHOLE_PIXELS:
        return [(slice(0, shape[0]), slice(0, shape[1]))]
    rows, columns = (
        [
            slice(start, start + min(side, _WINDOW))
            for start in np.unique(
                np.linspace(0, max(side - _WINDOW, 0), count, dtype=int)
            ).tolist()
        ]
        for side in shape
    )
    return list(product(rows, columns))
