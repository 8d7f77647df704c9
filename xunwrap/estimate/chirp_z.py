"""Local frequency as the peak of an FFT, refined by a chirp-Z transform, after Yan and Hu (2014).

The sizes of both transforms are the paper's. Three things are chosen here, for speed and for rough
relief: the FFT zero-pads a smaller window, windows are a few pixels apart, and the zoomed spectrum
is searched one axis at a time.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.resample import interpolate

FFT_SIZE = 32
_ZOOM_SIZE = 128
_BATCH = 64  # windows at a time: their spectra, 0.5 MB, stay in the cache
_BIN = 2 * np.pi / FFT_SIZE
_ZOOM_BIN = 2 * _BIN / _ZOOM_SIZE  # the zoom spans one FFT bin on either side of the peak


def chirp_z_frequency(interferogram: np.ndarray, window: int, wanted: np.ndarray) -> np.ndarray:
    """Return the frequency along y and along x in rad/pixel, as float32 of (2, rows, cols).

    The windows have the odd side `window`, and their centres are a third of that apart, at least
    2 pixels. Their peaks are interpolated as phasors, weighted by power. The result is valid only
    where `wanted` is true.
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
    """Return P exp(i f) for each axis and patch, (2, patches), with the peak's frequency
    f and power P.

    `coarse` is the flat index of each FFT's peak, and `matrix` (window, 128) the chirp-Z transform.
    Two rounds of coordinate ascent evaluate 4 lines of the 128 x 128 zoomed spectrum.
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
    """Return the frequency and power of the peak along the patch's rows, within a bin of `centre`.

    The frequency along its columns is `fixed`. `line` (window,) and `zoomed` (128,) are scratch.
    """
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
