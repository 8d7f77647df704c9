"""The reliability: the probability that a pixel is on the same cycle as its connected component.

It is the product σ(a) σ(b) of two logistic terms, with the features that `Evidence` defines. The
first is for an unwrapping error of the whole patch around the pixel:

    a = c₀ + c₁ q + c₂ √q̄ + (1 − q̄) (c₃ κ + c₄ √κ̄) + c₉ d

The second is for the pixel alone, whose noise may have carried it past half a cycle:

    b = (π − |r|) (c₅ + c₆ q̄) / (1 + c₇ √κ̄ + c₈ (1 − q̄) √κ)

The curvature is weighted by 1 − q̄ since a sharp edge in clean data is no risk.
`python -m benchmarks.calibration --fit` finds the `COEFFICIENTS` c by maximum likelihood.
"""

from typing import NamedTuple, Self

import numpy as np

from xunwrap.kernels.cells import CELL, cell_sums, to_pixels
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import PI, f32, logistic
from xunwrap.kernels.smooth import box, gaussian

COEFFICIENTS = (10.55, -0.1, -2.02, -1.2, -7.77, 5.94, 2.51, 11.17, 3.0, -70.66)
# Pixels. `COEFFICIENTS` are fitted for this value.
_REGION = 12.0
# The least σ(a), q and q̄ of a labelled pixel. Higher limits unlabel the faint land of `fields` and
# `single_look`, and lower ones label more of the water of `river` and `points`.
_TRUSTED, _LEAST_QUALITY, _LEAST_MEAN_QUALITY = 0.95, 0.25, 0.3
# For a pixel in no component the probability is undefined. It is halved, and is only a ranking.
_OUTSIDE = f32(0.5)


def phase_curvature(phase: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return κ = min((Δ²φ / 1.5π)², 1), for the larger second difference Δ²φ along x or y.

    It is 0 on a plane, 1 beside a cut, and 0 wherever a pixel of the three is not `inside`.
    """
    out = np.zeros(phase.shape, f32)
    _fill_curvature(phase if inside.all() else np.where(inside, phase, f32(np.nan)), out)
    return out


class Evidence(NamedTuple):
    """The features of the model, as float32 images."""

    misfit: np.ndarray
    """r: the unwrapped raw phase minus the unwrapped filtered phase, in radians."""
    curvature: np.ndarray
    """κ, from `phase_curvature`."""
    mean_curvature: np.ndarray
    """κ̄: κ under a Gaussian of 3 pixels."""
    quality: np.ndarray
    """q, from the denoiser."""
    mean_quality: np.ndarray
    """q̄: the mean of q over 9 x 9 pixels."""
    cut_density: np.ndarray
    """d: κ (1 − q) under a Gaussian of `_REGION`. Clean patches amid many cuts can be wrong too."""

    @classmethod
    def of(
        cls, misfit: np.ndarray, curvature: np.ndarray, quality: np.ndarray, valid: np.ndarray
    ) -> Self:
        """Add the smoothed maps."""
        mean_quality = box(quality, 9, within=valid)
        cut_density = gaussian(cell_sums(curvature * (1 - quality)), _REGION / CELL) / f32(CELL**2)
        return cls(
            misfit,
            curvature,
            gaussian(curvature, 3.0),
            quality,
            mean_quality,
            to_pixels(cut_density, curvature.shape),
        )


def assess(maps: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's reliability, and whether it may join a connected component.

    Noise along a shore is mostly on the right cycle, but only because the filters spread the land's
    phase over it. So a pixel also needs some quality of its own.
    """
    pixel, patch = chances(maps, COEFFICIENTS)
    trusted = (
        (patch > _TRUSTED)
        & (maps.quality > _LEAST_QUALITY)
        & (maps.mean_quality > _LEAST_MEAN_QUALITY)
    )
    _halve_outside(pixel.reshape(-1), trusted.reshape(-1))
    return pixel, trusted


def chances(maps: Evidence, coefficients: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return σ(a) σ(b) and σ(a): the probabilities for the pixel, and for the patch around it."""
    pixel, patch = np.empty((2, *maps[0].shape), f32)
    flat = Evidence(*(image.reshape(-1) for image in maps))
    _probabilities(flat, tuple(map(f32, coefficients)), pixel.reshape(-1), patch.reshape(-1))
    return pixel, patch


@inline
def _second_difference(before: np.float32, here: np.float32, after: np.float32) -> np.float32:
    second = (after - here - (here - before)) / (f32(1.5) * PI)
    return min(second * second, f32(1)) if abs(second) >= 0 else f32(0)


@kernel
def _fill_curvature(phase: np.ndarray, out: np.ndarray) -> None:
    for y in range(phase.shape[0]):
        for x in range(phase.shape[1] - 2):
            out[y, x + 1] = _second_difference(phase[y, x], phase[y, x + 1], phase[y, x + 2])
        if 0 < y < phase.shape[0] - 1:
            for x in range(phase.shape[1]):
                out[y, x] = max(
                    out[y, x], _second_difference(phase[y - 1, x], phase[y, x], phase[y + 1, x])
                )


@kernel
def _probabilities(
    maps: Evidence, c: tuple[np.float32, ...], pixel: np.ndarray, patch: np.ndarray
) -> None:
    misfit, curvature, mean_curvature, quality, mean_quality, cut_density = maps
    for k in range(misfit.size):
        noise, root = f32(1) - mean_quality[k], np.sqrt(mean_curvature[k])
        a = c[0] + c[1] * quality[k] + c[2] * np.sqrt(mean_quality[k]) + c[9] * cut_density[k]
        a += noise * (c[3] * curvature[k] + c[4] * root)
        b = (PI - abs(misfit[k])) * (c[5] + c[6] * mean_quality[k])
        b /= f32(1) + c[7] * root + c[8] * noise * np.sqrt(curvature[k])
        patch[k] = of_patch = logistic(a)
        pixel[k] = of_patch * logistic(b)


@kernel
def _halve_outside(pixel: np.ndarray, trusted: np.ndarray) -> None:
    for k in range(pixel.size):
        pixel[k] *= f32(1) if trusted[k] else _OUTSIDE
