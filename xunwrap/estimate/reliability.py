"""The chance that a pixel is on the same cycle as its component.

It is the product of two logistic terms. The patch around the pixel may have slipped as a whole,
which happens where the quality is low and the unwrapped phase bends sharply. Or the pixel alone
may have been put on the wrong side, which happens when it lies half a cycle from the filtered
phase. `python -m benchmarks.calibration --fit` finds the coefficients by maximum likelihood.
"""

from typing import NamedTuple, Self

import numpy as np

from xunwrap.kernels.cells import CELL, cell_sums, to_pixels
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import PI, f32
from xunwrap.kernels.smooth import box, gaussian

COEFFICIENTS = (7.04, -0.34, 1.27, -1.56, -5.22, 6.49, 1.34, 11.28, 2.88, -46.02)
_REGION = 12.0  # pixels
_TRUSTED, _LEAST_QUALITY, _LEAST_AROUND = 0.98, 0.25, 0.3
# A pixel that joins no component has none to agree with, so its chance is only a rank below a half.
_OUTSIDE = f32(0.5)


def bends(phase: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """How sharply unwrapped phase bends at each pixel `inside`: 0 on a plane, 1 beside a cut."""
    out = np.zeros(phase.shape, f32)
    _bends(np.where(inside, phase, f32(np.nan)), out)
    return out


class Evidence(NamedTuple):
    """The float32 maps from which the chances follow."""

    misfit: np.ndarray
    """The unwrapped raw phase minus the filtered."""
    bend: np.ndarray
    strain: np.ndarray
    """The bends nearby."""
    quality: np.ndarray
    around: np.ndarray
    """The quality nearby."""
    tangle: np.ndarray
    """The bends in doubtful data, over some tens of pixels. Clean patches in between slip too."""

    @classmethod
    def of(
        cls, misfit: np.ndarray, bend: np.ndarray, quality: np.ndarray, valid: np.ndarray
    ) -> Self:
        """Add the smoothed maps."""
        around = box(quality, 9, within=valid)
        tangle = gaussian(cell_sums(bend * (1 - quality)), _REGION / CELL) / f32(CELL**2)
        return cls(
            misfit, bend, gaussian(bend, 3.0), quality, around, to_pixels(tangle, bend.shape)
        )


def assess(maps: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's chance, and whether it can be trusted to join a component.

    Noise along a shore is mostly on the right cycle, but only by borrowing from the land. So a
    trusted pixel needs some quality of its own too.
    """
    pixel, patch = chances(maps, COEFFICIENTS)
    trusted = (patch > _TRUSTED) & (maps.quality > _LEAST_QUALITY) & (maps.around > _LEAST_AROUND)
    np.multiply(pixel, _OUTSIDE, out=pixel, where=~trusted)
    return pixel, trusted


def chances(maps: Evidence, coefficients: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The chances that the pixel, and that the patch around it, is on the right cycle."""
    odds = np.empty((2, maps[0].size), f32)
    _log_odds_against(
        Evidence(*(image.reshape(-1) for image in maps)), np.array(coefficients, f32), odds
    )
    np.exp(odds, out=odds)
    odds += 1
    pixel, patch = np.reciprocal(odds, out=odds).reshape(2, *maps[0].shape)
    pixel *= patch
    return pixel, patch


@inline
def _bend(before: np.float32, here: np.float32, after: np.float32) -> np.float32:
    bend = (after - here - (here - before)) / (f32(1.5) * PI)
    return min(bend * bend, f32(1)) if abs(bend) >= 0 else f32(0)


@kernel
def _bends(phase: np.ndarray, out: np.ndarray) -> None:
    for y in range(phase.shape[0]):
        for x in range(phase.shape[1] - 2):
            out[y, x + 1] = _bend(phase[y, x], phase[y, x + 1], phase[y, x + 2])
        if 0 < y < phase.shape[0] - 1:
            for x in range(phase.shape[1]):
                out[y, x] = max(out[y, x], _bend(phase[y - 1, x], phase[y, x], phase[y + 1, x]))


@kernel
def _log_odds_against(maps: Evidence, c: np.ndarray, out: np.ndarray) -> None:
    """Bends count as far as the data are doubtful: a sharp edge in clean data is no risk."""
    misfit, bend, strain, quality, around, tangle = maps
    for k in range(misfit.size):
        doubt, margin = f32(1) - around[k], PI - abs(misfit[k])
        patch = c[0] + c[1] * quality[k] + c[2] * np.sqrt(around[k]) + c[9] * tangle[k]
        patch += doubt * (c[3] * bend[k] + c[4] * np.sqrt(strain[k]))
        spread = f32(1) + c[7] * np.sqrt(strain[k]) + c[8] * doubt * np.sqrt(bend[k])
        pixel = margin * (c[5] + c[6] * around[k]) / spread
        out[0, k], out[1, k] = min(-pixel, f32(50)), min(-patch, f32(50))
