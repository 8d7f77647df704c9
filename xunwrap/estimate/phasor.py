"""Turning any input into clean phasors: one type, one byte order, and 0 for no-data."""

import numpy as np

# Resampling leaves coherence a little outside 0..1; anything further is on another scale.
_COHERENCE_RANGE = (-0.1, 1.1)


def valid_pixels(
    signal: np.ndarray, coherence: np.ndarray | None = None, mask: np.ndarray | None = None
) -> np.ndarray:
    """True where no layer says no-data."""
    valid = np.isfinite(signal)
    if signal.dtype.kind == "c":
        valid &= signal != 0
    if coherence is not None:
        valid &= np.isfinite(coherence)
    if mask is not None:
        valid &= mask if mask.dtype == bool else (mask != 0) & np.isfinite(mask)
    return valid


def check_coherence(
    signal: np.ndarray, coherence: np.ndarray, mask: np.ndarray | None = None
) -> None:
    """Raise if the coherence of a valid pixel lies far outside 0..1."""
    low, high = _COHERENCE_RANGE
    if low <= coherence.min() and coherence.max() <= high:
        return
    outside = ((coherence < low) | (coherence > high)) & valid_pixels(signal, coherence, mask)
    if outside.any():
        values = np.broadcast_to(coherence, outside.shape)[outside]
        raise ValueError(
            f"coherence must lie in 0..1, but reaches {values[np.abs(values).argmax()]:g}; "
            "rescale it (bytes by 1/255, percent by 1/100), and set its no-data to NaN"
        )


def to_interferogram(
    signal: np.ndarray, coherence: np.ndarray | None = None, mask: np.ndarray | None = None
) -> np.ndarray:
    """A new C-ordered complex64 image from complex values or radians, 0 where there is no data."""
    valid = valid_pixels(signal, coherence, mask)
    if signal.dtype.kind != "c":
        signal = np.exp(1j * np.where(valid, signal, 0))
    return np.where(valid, signal, 0).astype(np.complex64, order="C")
