"""From stored values to the values of a Dataset."""

import numpy as np

from xunwrap.io.read.band import Band

# Float32's largest value is a common fill, and tags round it in different ways.
_HUGE = 1e30


def decode(band: Band, stored: np.ndarray) -> np.ndarray:
    """Complex64 with 0, float32 with NaN, a boolean mask or uint32 labels, by the band's role."""
    with np.errstate(invalid="ignore", over="ignore"):
        missing = _missing(stored, band.nodata)
        if band.role == "mask":
            return ~missing & ((stored != 0) != band.inverted)
        if band.role == "conncomp":
            return np.where(missing | (stored < 0), 0, stored).astype(np.uint32)
        if stored.dtype.kind == "c":
            return np.where(missing, 0, stored).astype(np.complex64, copy=False)
        if (band.scale, band.offset) != (1, 0):
            stored = stored.astype(np.float64) * band.scale + band.offset
        return np.where(missing, np.nan, stored).astype(np.float32, copy=False)


def _missing(stored: np.ndarray, nodata: tuple[float, ...]) -> np.ndarray:
    if stored.dtype.kind == "c":
        missing = ~np.isfinite(stored) | (np.abs(stored.real) > _HUGE)
    elif stored.dtype.kind == "f":
        missing = ~(np.abs(stored) < np.float32(_HUGE))
    else:
        missing = np.zeros(stored.shape, bool)
    for value in nodata:
        missing |= stored == value
        if stored.dtype.kind == "c" and value:
            missing |= stored == complex(value, value)
    return missing
