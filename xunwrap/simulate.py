"""Interferograms whose true phase is known."""

import numpy as np
from scipy import fft, ndimage


def fractal(
    rng: np.random.Generator, shape: tuple[int, int], exponent: float, scale: float
) -> np.ndarray:
    """A random surface of unit variance whose power falls as k**-exponent below `scale` pixels."""
    rows, cols = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    amplitude = (1 + scale**2 * (rows**2 + cols**2)) ** (-exponent / 4)
    spectrum = amplitude * (rng.normal(size=rows.shape) + 1j * rng.normal(size=rows.shape))
    surface = fft.irfft2(spectrum, shape)
    surface -= surface.mean()
    return surface / (surface.std() or 1)


def speckle(
    rng: np.random.Generator, phase: np.ndarray, coherence: np.ndarray | float, nlooks: int
) -> tuple[np.ndarray, np.ndarray]:
    """The interferogram and sample coherence of two circular Gaussian images, multilooked.

    A single look has no coherence of its own, so there it is estimated over 5 x 5 pixels.
    """

    def scatterers() -> np.ndarray:
        return rng.standard_normal((*phase.shape, 2), np.float32).view(np.complex64)[..., 0]

    shared = np.float32(coherence)
    cross = np.zeros(phase.shape, np.complex64)
    powers = np.zeros((2, *phase.shape), np.float32)
    for _ in range(nlooks):
        first = scatterers()
        second = shared * first + np.sqrt(1 - shared**2) * scatterers()
        cross += first * second.conj()
        powers += np.abs([first, second]) ** 2
    window = 5 if nlooks == 1 else 1
    mean_powers = ndimage.uniform_filter(powers, (1, window, window))
    sample = np.abs(ndimage.uniform_filter(cross, window)) / np.sqrt(mean_powers.prod(axis=0))
    interferogram = cross * np.exp(1j * phase) / (2 * nlooks)
    return interferogram.astype(np.complex64), np.minimum(sample, 1).astype(np.float32)
