"""The maximum-likelihood frequency: the peak of the periodogram of a window."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from xunwrap.estimate.residues import Gradient, phasors, wrap
from xunwrap.kernels.resample import interpolate

# One step misses the Cramér-Rao bound fourfold at 20 dB, and a third gains under 1%:
# `benchmarks.papers.least_squares`.
_NEWTON_STEPS = 2
_PATCHES_AT_ONCE = 512  # limits the memory of the spectra; it does not change the result


def periodogram_peaks(interferogram: np.ndarray, window: int, origin: tuple[int, int]) -> Gradient:
    """Return the peak frequency in rad/pixel of windows that overlap by half,
    interpolated to each edge.

    The window centres lie on a grid fixed to the whole image, whatever the block's `origin`.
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
    """Return the frequency along y and x, (2, count) in rad/pixel, of (count, window,
    window) patches.

    It maximises the periodogram |S₀|², where Sₖ = Σ nᵏ z exp(-i f·n) over the pixel offsets n.
    A twice oversampled FFT finds the peak. Newton steps along each axis refine it, each of
    Im(S₁ conj S₀) / (Re(S₂ conj S₀) - |S₁|²) and at most half a bin.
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
            curvature = (second * total.conj()).real - np.abs(first) ** 2
            step = np.divide(slope, curvature, out=np.zeros_like(slope), where=curvature > 0)
            frequency[axis] += step.clip(-spacing / 2, spacing / 2)
    return wrap(frequency)
