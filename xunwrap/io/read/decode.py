"""From a band's stored values to the values of a Dataset."""

from dataclasses import dataclass

import numpy as np

from xunwrap.decoding import is_missing, unpack
from xunwrap.io.read.band import Band
from xunwrap.kernels.windows import Window


def decode(band: Band, stored: np.ndarray) -> np.ndarray:
    """Complex64 with 0, float32 with NaN, a boolean mask or uint32 labels, by the band's role."""
    if band.role == "mask":
        return ~is_missing(stored, band.nodata) & ((stored != 0) != band.inverted)
    if band.role == "conncomp":
        return np.where(is_missing(stored, band.nodata) | (stored < 0), 0, stored).astype(np.uint32)
    return unpack(stored, band.nodata, band.scale, band.offset)


@dataclass(frozen=True)
class Placed:
    """A band at a row and column of a grid, which has `fill` wherever the band does not reach."""

    band: Band | None
    origin: tuple[int, int]
    fill: np.generic

    def __call__(self, window: Window) -> np.ndarray:
        shape = tuple(span.stop - span.start for span in window)
        if self.band is None:
            return np.full(shape, self.fill)
        own, into = [], []
        for span, origin, side in zip(window, self.origin, self.band.grid.shape):
            start, stop = max(span.start, origin), min(span.stop, origin + side)
            if start >= stop:
                return np.full(shape, self.fill)
            own.append(slice(start - origin, stop - origin))
            into.append(slice(start - span.start, stop - span.start))
        found = decode(self.band, self.band.read([(own[0], own[1])])[0])
        if self.fill.dtype.kind == "c" and found.dtype.kind != "c":
            found = np.nan_to_num(np.exp(1j * found))
        if found.shape == shape:
            return np.ascontiguousarray(found, self.fill.dtype)
        values = np.full(shape, self.fill)
        values[tuple(into)] = found
        return values
