"""Local frequency as the peak of an FFT, refined by a chirp-Z transform (Yan and Hu 2014)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.resample import interpolate

FFT_SIZE = 32
_ZOOM_SIZE = 128
_BATCH = 64  # spectra that stay in the cache
_BIN = 2 * np.pi / FFT_SIZE
_ZOOM_BIN = 2 * _BIN / _ZOOM_SIZE


def chirp_z_frequency(interferogram: np.ndarray, window: int, wanted: np.ndarray) -> np.ndarray:
    """The frequency down the rows and along them in rad/pixel, as float32 of (2, rows, cols).

    Windows of `window` pixels, an odd number, are centred a third of it apart, at least 2, and
    interpolated between. The result holds only on the pixels that are `wanted`.
    """
    from scipy.signal import CZT

    half, step = window // 2, max(window // 3, 2)
    padded = np.pad(interferogram, (half, half + step))
    windows = sliding_window_view(padded, (window, window))[::step, ::step]
    # The transform is linear and the same for every window, so it is applied as a matrix.
    zoom = CZT(window, _ZOOM_SIZE, np.exp(-1j * _ZOOM_BIN), np.exp(-1j * _BIN))
    matrix = zoom(np.eye(window)).astype(np.complex64, order="C")
    needed = ndimage.maximum_filter(np.pad(wanted, (0, step)), 2 * step - 1)[::step, ::step]
    nodes = np.argwhere(needed)
    peaks = np.zeros((2, *needed.shape), np.complex64)
    for start in range(0, len(nodes), _BATCH):
        rows, cols = nodes[start : start + _BATCH].T
        patches = np.ascontiguousarray(windows[rows, cols])
        patches /= np.maximum(np.abs(patches).sum((1, 2), keepdims=True), np.finfo(np.float32).tiny)
        spectra = fft.fft(fft.fft(patches, FFT_SIZE, axis=1), FFT_SIZE, axis=2)
        coarse = np.abs(spectra).reshape(len(patches), -1).argmax(axis=1)
        peaks[:, rows, cols] = _refine(patches, coarse, matrix)
    y, x = (np.arange(size) / step for size in interferogram.shape)
    return np.angle(interpolate(peaks, y, x))


@kernel
def _refine(patches: np.ndarray, coarse: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each patch's two frequencies as phasors, whose length is the power of the peak.

    It climbs the 128 x 128 zoomed spectrum one axis at a time, and so needs 4 of its lines.
    """
    peaks = np.empty((2, len(patches)), np.complex64)
    line = np.empty(patches.shape[1], np.complex64)
    zoomed = np.empty(_ZOOM_SIZE, np.complex64)
    for index, patch in enumerate(patches):
        down, across = _BIN * (coarse[index] // FFT_SIZE), _BIN * (coarse[index] % FFT_SIZE)
        for _ in range(2):
            across, power = _zoom(patch, down, across, matrix, line, zoomed)
            down, power = _zoom(patch.T, across, down, matrix, line, zoomed)
        peaks[0, index], peaks[1, index] = power * np.exp(1j * down), power * np.exp(1j * across)
    return peaks


@inline
def _zoom(
    patch: np.ndarray,
    fixed: float,
    centre: float,
    matrix: np.ndarray,
    line: np.ndarray,
    zoomed: np.ndarray,
) -> tuple[float, float]:
    """The peak along the patch's rows within a bin of `centre`, the other frequency `fixed`."""
    line[:] = 0
    turn, rotation = np.complex64(np.exp(-1j * fixed)), np.complex64(1)
    for row in range(line.size):
        for col in range(line.size):
            line[col] += patch[row, col] * rotation
        rotation *= turn
    zoomed[:] = 0
    turn, rotation = np.complex64(np.exp(-1j * centre)), np.complex64(1)
    for col in range(line.size):
        value = line[col] * rotation
        for index in range(_ZOOM_SIZE):
            zoomed[index] += value * matrix[col, index]
        rotation *= turn
    best, highest = _ZOOM_SIZE // 2, 0.0
    for index in range(_ZOOM_SIZE):
        power = zoomed[index].real ** 2 + zoomed[index].imag ** 2
        if power > highest:
            best, highest = index, power
    return centre - _BIN + best * _ZOOM_BIN, highest
