"""The chance that a pixel is on the same cycle as its surroundings."""

import numpy as np

from xunwrap.estimate.pointwise import PI, clamp, f32
from xunwrap.estimate.smooth import box, gaussian
from xunwrap.jit import inline, kernel

PATCH = (1.5, 10.0, -12.0)
PIXEL = (0.5, 8.0)


def bends(phase: np.ndarray) -> np.ndarray:
    """How sharply unwrapped phase bends at each pixel: 0 on a plane, 1 beside a cut."""
    out = np.zeros(phase.shape, f32)
    _bends(phase, out)
    return out


@inline
def _bend(before: np.float32, here: np.float32, after: np.float32) -> np.float32:
    bend = (after - here - (here - before)) / (f32(1.5) * PI)
    return min(bend * bend, f32(1)) if bend == bend else f32(0)


@kernel
def _bends(phase: np.ndarray, out: np.ndarray) -> None:
    for y in range(phase.shape[0]):
        for x in range(phase.shape[1] - 2):
            out[y, x + 1] = _bend(phase[y, x], phase[y, x + 1], phase[y, x + 2])
        if 0 < y < phase.shape[0] - 1:
            for x in range(phase.shape[1]):
                out[y, x] = max(out[y, x], _bend(phase[y - 1, x], phase[y, x], phase[y + 1, x]))


def reliability(
    misfit: np.ndarray, bend: np.ndarray, quality: np.ndarray, valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chances that the pixel, and that the patch around it, is on the right cycle."""
    q = box(quality, 7) / (box(valid, 7) + f32(1e-9))
    strain = gaussian(bend, 2.0)
    patch = 1 / (1 + np.exp(-(PATCH[0] + PATCH[1] * (q - f32(0.2)) + PATCH[2] * strain * (1 - q))))
    pixel = 1 / (1 + np.exp(-(PI - np.abs(misfit)) * (PIXEL[0] + PIXEL[1] * q)))
    return np.where(valid, patch * pixel, 0), patch
