"""The maximum-likelihood frequency: the peak of the periodogram of a window."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from xunwrap.estimate.residues import Gradient, phasors, wrap
from xunwrap.kernels.resample import interpolate

_NEWTON_STEPS = 2
_PATCHES_AT_ONCE = 512


def periodogram_peaks(interferogram: np.ndarray, window: int, origin: tuple[int, int]) -> Gradient:
    """The peaks of windows that overlap by half, interpolated to every edge.

    Windows are centred on the image's multiples of their spacing, whatever the block's `origin`.
    """
    spacing = window // 2
    before = [start % spacing for start in origin]
    margins = [(lead + spacing, 2 * spacing) for lead in before]
    patches = sliding_window_view(np.pad(interferogram, margins), (window, window))
    patches = patches[::spacing, ::spacing]
    rows = max(_PATCHES_AT_ONCE // patches.shape[1], 1)
    strips = (patches[row : row + rows] for row in range(0, len(patches), rows))
    peaks = np.hstack([peak_frequency(strip.reshape(-1, window, window)) for strip in strips])
    fy, fx = peaks.reshape(2, *patches.shape[:2])
    y, x = (np.arange(size) + lead for size, lead in zip(interferogram.shape, before))
    return (
        wrap(interpolate(fy, (y[:-1] + 0.5) / spacing, x / spacing, wrap)),
        wrap(interpolate(fx, y / spacing, (x[:-1] + 0.5) / spacing, wrap)),
    )


def peak_frequency(patches: np.ndarray) -> np.ndarray:
    """The frequency (2, count) in radians per row and per column of each square patch.

    A twice oversampled FFT finds the peak, and Newton's method on the periodogram refines it.
    """
    count, window, _ = patches.shape
    size = fft.next_fast_len(2 * window)
    spectra = np.abs(fft.fft(fft.fft(patches, size, axis=1), size, axis=2))
    bins = np.divmod(spectra.reshape(count, -1).argmax(axis=1), size)
    spacing = 2 * np.pi / size
    frequency = (spacing * np.array(bins)).astype(np.float32)
    offsets = np.arange(window, dtype=np.float32) - window // 2
    powers = offsets ** np.arange(3, dtype=np.float32)[:, None]
    for _ in range(_NEWTON_STEPS):
        down, across = phasors(-frequency[..., None] * offsets)[:, :, None] * powers
        moments = down @ patches @ across.swapaxes(1, 2)
        for axis, (total, first, second) in enumerate([moments[:, :, 0].T, moments[:, 0].T]):
            slope = (first * total.conj()).imag
            bend = (second * total.conj()).real - np.abs(first) ** 2
            step = np.divide(slope, bend, out=np.zeros_like(slope), where=bend > 0)
            frequency[axis] += step.clip(-spacing / 2, spacing / 2)
    return wrap(frequency)
