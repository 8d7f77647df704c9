"""Telling raw, resampled and filtered interferograms apart, from a sample of small patches.

In a raw interferogram each pixel's noise is independent, so the quality can be measured by
predicting a pixel from its neighbours. Resampling correlates the noise of neighbours. A filter
makes even pure noise smooth, and then only the coherence shows where there is no signal.

The measure is the roughness R(k), the typical fourth difference ∂⁴φ/∂x²∂y² over a lag of k pixels.
It is 0 for smooth signal, and does not depend on k for white noise.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from xunwrap.estimate.phasor import clean_layers
from xunwrap.estimate.residues import charges, wrap
from xunwrap.estimate.seams import find_seam
from xunwrap.kernels.windows import Window

# Pixels a side of a patch and of a sampled window, and windows a side. Judgements: a larger sample
# is steadier, but every tile waits for it to be read.
_PATCH, _WINDOW, _WINDOWS_A_SIDE = 24, 48, 6
_FEWEST_PATCHES = 6
_LARGEST_STRIDE = 4
# The noise is independent at the lag k if R(k) / R(2k) exceeds `_INDEPENDENT`, and its value at lag
# 1 by `_RISE`. That ratio is 1 for white noise, down to 0.8 on rough relief, and 0.6 or less for
# correlated noise. Half or twice the limit misjudges the chain `nearest`, and labels its water.
_INDEPENDENT, _RISE = 0.77, 0.12
# R for white noise of 1 radian, and the R above which the wrapped differences are saturated.
_ROUGHNESS_OF_UNIT_NOISE, _SATURATED = 4.05, 1.9
# The phase is filtered if its noise is under this share of what the coherence implies. Lower labels
# the water of `river/bilinear`; higher takes raw `points` and `fault` for filtered.
_TOO_CLEAN = 0.6
_COHERENCE_LAG = 5  # pixels; most windows for coherence are no wider
# The coherence of pure noise at 4 looks. Lower labels the water of `river/few_looks_filtered`.
_HIGHEST_FLOOR = 0.5


@dataclass(frozen=True)
class Noise:
    """The noise of one image."""

    stride: int = 1
    """The correlation length: pixels this far apart have independent noise."""
    floor: float | None = None
    """The rms of the coherence estimate in pure noise. It is set only for filtered phase."""
    smoothed: bool = False
    """Whether the phase alone suggests that pure noise has been smoothed."""
    scatter: float = 0.2
    """The standard deviation of atanh(coherence) from the estimator's noise: about 1 / √2L."""
    seam: float | None = None
    """If the wrapped phase was interpolated as plain numbers, the phase at which it wrapped."""


def sample_windows(shape: tuple[int, ...]) -> list[Window]:
    """Return small windows, spread evenly over an image."""

    def spans(size: int) -> list[slice]:
        count = min(max(size // _WINDOW, 1), _WINDOWS_A_SIDE)
        starts = ((np.arange(count) + 0.5) * size / count - _WINDOW / 2).clip(min=0).astype(int)
        return [slice(start, min(start + _WINDOW, size)) for start in starts.tolist()]

    return [(rows, columns) for rows in spans(shape[0]) for columns in spans(shape[1])]


def measure_noise(windows: Iterable[Mapping[str, np.ndarray]]) -> Noise | None:
    """Measure the noise in windows of the layers that `clean_layers` takes.

    Returns `None` if too few patches have data. The phase counts as filtered if it is far less
    noisy than its coherence implies.
    """
    windows = list(windows)
    patches = {name: np.concatenate([_patches(w[name]) for w in windows]) for name in windows[0]}
    layers = clean_layers(**patches)
    shape = (-1, _PATCH, _PATCH)
    usable = layers.valid if layers.coherence is None else layers.coherence > 0
    whole = usable.reshape(shape).mean(axis=(1, 2)) > 0.97
    seam = find_seam(np.where(layers.valid, layers.phase, np.nan).reshape(shape))
    if whole.sum() < _FEWEST_PATCHES:
        return None if seam is None else Noise(seam=seam)
    phase = layers.phase.reshape(shape)[whole]
    residues = charges(layers.phase, layers.valid).reshape(shape)[whole, :-1, :-1] != 0
    # In pure noise the roughness saturates at every lag, so the smoothest third is used.
    smoothest = np.argsort(_roughness(phase, 2))[: max(len(phase) // 3, _FEWEST_PATCHES)]
    stride, nugget = _stride(phase[smoothest])
    sigma = _roughness(phase[smoothest], 1) / _ROUGHNESS_OF_UNIT_NOISE
    worst = np.quantile(residues.mean(axis=(1, 2)), 0.95)
    # In raw noise a third of the loops hold a residue. If the worst patches have some, but far
    # fewer, while the best are nearly free of noise, the phase has been filtered.
    most = 0.3 if np.median(sigma) < 0.04 else 0.2
    smoothed = bool((np.median(sigma) < 0.07 or not nugget) and 0.015 < worst < most)
    if layers.coherence is None:
        return Noise(stride, None, smoothed, seam=seam)
    coherence = layers.coherence.reshape(shape)[whole]
    mean, scatter = coherence.mean(axis=(1, 2)), _scatter(coherence)
    # With L looks, coherence γ scatters by (1 - γ²) / √2L, and the phase by √(1 - γ²) / (γ √2L).
    least_sigma = scatter / np.maximum(mean * np.sqrt(1 - mean**2), 1e-3)
    usual = float(np.median(scatter / np.maximum(1 - mean**2, 1e-3)))
    if np.median(sigma - _TOO_CLEAN * least_sigma[smoothest]) >= 0:
        return Noise(stride, None, smoothed, usual, seam)
    return Noise(min(stride, 2), _floor(coherence, usual), smoothed, usual, seam)


def measure_image(images: Mapping[str, np.ndarray]) -> Noise:
    """Measure the noise in whole layers. If that fails, it counts as a raw interferogram's."""
    windows = sample_windows(images["signal"].shape)
    return measure_noise({name: a[w] for name, a in images.items()} for w in windows) or Noise()


def _patches(image: np.ndarray) -> np.ndarray:
    """Return the image's patches, one below the other.

    Those at its edge are filled up with no-data.
    """
    if any(beyond := [-size % _PATCH for size in image.shape]):
        no_data = np.nan if image.dtype.kind == "f" else 0
        image = np.pad(image, [(0, n) for n in beyond], constant_values=no_data)
    grid = image.reshape(len(image), -1, _PATCH)
    return grid.swapaxes(0, 1).reshape(-1, _PATCH)


def _roughness(phase: np.ndarray, lag: int) -> np.ndarray:
    """Return R(lag) of each patch of (patch, y, x), in radians: (mean √|∂⁴φ/∂x²∂y²|)²,
    which is robust.
    """

    def mixed(a: np.ndarray) -> np.ndarray:
        down = a[:, lag:] - a[:, :-lag]
        return down[..., lag:] - down[..., :-lag]

    return np.sqrt(np.abs(mixed(wrap(mixed(phase))))).mean(axis=(1, 2)) ** 2 + 1e-4


def _stride(phase: np.ndarray) -> tuple[int, bool]:
    """Return the smallest lag k with R(k) ≈ R(2k), and whether there is one.

    If the roughness keeps growing it is the signal's: the noise is negligible, or was filtered.
    """
    first = 0.0
    for lag in range(1, _LARGEST_STRIDE + 1):
        near, far = _roughness(phase, lag), _roughness(phase, 2 * lag)
        ratio = np.median(near / far)
        if lag > 2 and np.median(far) > _SATURATED:
            break
        if ratio > max(_INDEPENDENT, first + _RISE):
            return lag, True
        first = first or ratio
    return 1, False


def _scatter(coherence: np.ndarray) -> np.ndarray:
    """Return each patch's standard deviation of the coherence estimate."""
    steps = coherence[:, _COHERENCE_LAG:] - coherence[:, :-_COHERENCE_LAG]
    return np.abs(steps).mean(axis=(1, 2)) * np.sqrt(np.pi) / 2


def _floor(coherence: np.ndarray, scatter: float) -> float:
    """Return the rms coherence of pure noise, 1 / √L = √2 `scatter` for L looks.

    The least coherent patches give it better if they come within 40% of that, as they are then
    noise.
    """
    expected = np.sqrt(2) * scatter
    lowest = np.quantile(np.sqrt(np.square(coherence).mean(axis=(1, 2))), 0.03)
    return float(min(lowest if lowest < 1.4 * expected else expected, _HIGHEST_FLOOR))
