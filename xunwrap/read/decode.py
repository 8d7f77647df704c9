"""Decoding a band's stored values, and placing them on the stack's grid."""

from dataclasses import dataclass

import numpy as np

from xunwrap.data.decoding import is_missing, unpack
from xunwrap.kernels.windows import Window
from xunwrap.read.band import Band


def decode(band: Band, stored: np.ndarray) -> np.ndarray:
    """Return the values by the band's role: a bool mask (True is valid), uint32 labels,
    or as `unpack`.
    """
    if band.role == "mask":
        return ~is_missing(stored, band.nodata) & ((stored != 0) != band.inverted)
    if band.role == "conncomp":
        return np.where(is_missing(stored, band.nodata) | (stored < 0), 0, stored).astype(np.uint32)
    return unpack(stored, band.nodata, band.scale, band.offset)


@dataclass(frozen=True)
class Placed:
    """Reads decoded windows of a grid on which `band` starts at the (row, column) `origin`.

    Pixels outside the band are `fill`, which also sets the dtype. If that is complex, a band of
    phase gives exp(i phase).
    """

    band: Band | None
    origin: tuple[int, int]
    fill: np.generic

    def __call__(self, window: Window) -> np.ndarray:
        shape = tuple(span.stop - span.start for span in window)
        if self.band is None:
            return np.full(shape, self.fill)
        in_band, in_window = [], []
        for span, origin, side in zip(window, self.origin, self.band.grid.shape):
            start, stop = max(span.start, origin), min(span.stop, origin + side)
            if start >= stop:
                return np.full(shape, self.fill)
            in_band.append(slice(start - origin, stop - origin))
            in_window.append(slice(start - span.start, stop - span.start))
        found = decode(self.band, self.band.read([(in_band[0], in_band[1])])[0])
        if self.fill.dtype.kind == "c" and found.dtype.kind != "c":
            found = np.nan_to_num(np.exp(1j * found))
        if found.shape == shape:
            return np.ascontiguousarray(found, self.fill.dtype)
        values = np.full(shape, self.fill)
        values[tuple(in_window)] = found
        return values
