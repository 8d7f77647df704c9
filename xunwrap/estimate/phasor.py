"""Converting any input to complex64 in native byte order, with 0 for no-data."""

from typing import NamedTuple

import numpy as np

from xunwrap.estimate.residues import phasors
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import angle, clamp, f32

# Resampling leaves coherence a little outside 0..1; anything further is on another scale.
_COHERENCE_RANGE = (-0.1, 1.1)
# Larger magnitudes are no-data: infinity, or a fill value such as the largest float.
_FILL = f32(1e36)


def valid_pixels(
    signal: np.ndarray, coherence: np.ndarray | None = None, mask: np.ndarray | None = None
) -> np.ndarray:
    """Return True where no layer says no-data."""
    valid = np.isfinite(signal)
    if signal.dtype.kind == "c":
        valid &= signal != 0
    if coherence is not None:
        valid &= np.isfinite(coherence)
    if mask is not None:
        valid &= _allowed(mask)
    return valid


def plausible_coherence(coherence: np.ndarray) -> bool:
    """Tell whether no value lies far outside 0..1."""
    low, high = _COHERENCE_RANGE
    return not (np.fmin.reduce(coherence, None) < low or np.fmax.reduce(coherence, None) > high)


def check_coherence(
    signal: np.ndarray, coherence: np.ndarray, mask: np.ndarray | None = None
) -> None:
    """Raise if the coherence of a valid pixel lies far outside 0..1."""
    if plausible_coherence(coherence):
        return
    low, high = _COHERENCE_RANGE
    outside = ((coherence < low) | (coherence > high)) & valid_pixels(signal, coherence, mask)
    if outside.any():
        values = np.broadcast_to(coherence, outside.shape)[outside]
        raise ValueError(
            f"coherence must lie in 0..1, but reaches {values[np.abs(values).argmax()]:g}; "
            "rescale it (bytes by 1/255, percent by 1/100), and set its no-data to NaN"
        )


class Clean(NamedTuple):
    """New C-ordered images of one shape, all 0 where there is no data."""

    interferogram: np.ndarray
    """complex64."""
    coherence: np.ndarray | None
    """float32 from 0 to 1."""
    phase: np.ndarray
    """float32 radians within -π..π."""
    valid: np.ndarray


def clean_layers(
    signal: np.ndarray,
    coherence: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    prior: np.ndarray | None = None,
) -> Clean:
    """Clean one image of complex values or radians, of any type and byte order.

    A `prior` phase is taken out, and where it has no data the result has none.
    """
    if coherence is not None:
        check_coherence(signal, coherence, mask)
    valid = np.ones(signal.shape, bool) if mask is None else _allowed(mask)
    with np.errstate(invalid="ignore", over="ignore"):
        signal = signal if signal.dtype.kind == "c" else phasors(signal)
        interferogram = np.array(signal, np.complex64, order="C")
        if prior is not None:
            interferogram *= phasors(-prior.astype(f32))
    cleaned = np.array(valid if coherence is None else coherence, f32, order="C")
    phase = np.empty(signal.shape, f32)
    _clean(interferogram.view(f32), cleaned, valid, phase)
    return Clean(interferogram, None if coherence is None else cleaned, phase, valid)


def to_interferogram(
    signal: np.ndarray, coherence: np.ndarray | None = None, mask: np.ndarray | None = None
) -> np.ndarray:
    """Return a new C-ordered complex64 image from complex values or radians, 0 where
    there is no data.
    """
    return clean_layers(signal, coherence, mask).interferogram


def _allowed(mask: np.ndarray) -> np.ndarray:
    return np.array(mask if mask.dtype == bool else (mask != 0) & np.isfinite(mask), order="C")


@kernel
def _clean(pairs: np.ndarray, coherence: np.ndarray, valid: np.ndarray, phase: np.ndarray) -> None:
    limit, zero = _FILL, f32(0)
    for y in range(valid.shape[0]):
        for x in range(valid.shape[1]):
            re, im, gamma = pairs[y, 2 * x], pairs[y, 2 * x + 1], coherence[y, x]
            finite = (abs(re) < limit) & (abs(im) < limit) & (abs(gamma) < limit)
            good = valid[y, x] = valid[y, x] & finite & ((re != 0) | (im != 0))
            pairs[y, 2 * x], pairs[y, 2 * x + 1] = re if good else zero, im if good else zero
            coherence[y, x] = clamp(gamma, 0, 1) if good else zero
            phase[y, x] = angle(re, im) if good else zero
