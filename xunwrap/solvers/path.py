"""Shared by the path-following solvers: the order of pixels, phase variance and lock quality."""

import numpy as np

from xunwrap.kernels.jit import kernel
from xunwrap.kernels.windows import local_mean

# Quality is quantised for a bucket queue. Fewer levels blur the order, and more lengthen the
# search for the next full bucket; the number is a convention.
_LEVELS = 1024


def quality_order(quality: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the quality-guided path through `valid`: a flood fill that takes the best
    neighbour next.

    Each 4-connected region starts at its best pixel; `quality` runs from 0 to 1. Returns the flat
    indices of the pixels in the order of the path, and for each its *parent*: the best neighbour
    visited before it, or -1 where a region starts.
    """
    levels = np.where(valid, np.clip(quality, 0, 1) * (_LEVELS - 1), -1).astype(np.int16).ravel()
    starts = np.argsort(-levels, kind="stable")[: np.count_nonzero(valid)]
    return _flood(levels, starts, valid.shape[1])


def integrate_along_path(wrapped: np.ndarray, quality: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Sum wrapped differences along the quality-guided path: float32 rad, NaN outside `valid`."""
    flat = _add_steps(wrapped.astype(np.float32).ravel(), *quality_order(quality, valid))
    return flat.reshape(wrapped.shape)


def phase_variance(coherence: np.ndarray, nlooks: float) -> np.ndarray:
    """Return the Cramér-Rao bound (1 - g²) / (2 L g²) in rad², for coherence g and L looks.

    The coherence is clipped, to keep the variance finite and above zero.
    """
    squared = np.clip(coherence, 0.1, 0.9999) ** 2
    return ((1 - squared) / (2 * nlooks * squared)).astype(np.float32)


def lock_quality(interferogram: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Return the mean of cos(input phase - filtered phase) over 3 x 3 pixels, or 0 if
    that is negative.

    A tracking filter spreads a cycle slip over a few pixels, so it shows here and not as a jump.
    """
    valid = interferogram != 0
    return np.maximum(local_mean(np.cos(np.angle(interferogram) - phase), valid, 3), 0) * valid


@kernel
def _flood(levels: np.ndarray, starts: np.ndarray, cols: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the `quality_order` of flat int16 `levels`, where -1 is no data.

    `starts` holds the pixels, best first.

    The queue is a linked list for each level: `first` and `last` (levels,) are its ends, and
    `following` (pixels,) its links. `top` is at or above the highest level that has a pixel.
    """
    order, parents = np.empty_like(starts), np.empty_like(starts)
    queued = levels < 0
    done = np.zeros(levels.size, np.bool_)
    # First in, first out, so that an area of equal quality is filled in a compact front.
    first, last = np.full(_LEVELS, -1), np.full(_LEVELS, -1)
    following = np.full(levels.size, -1)
    count = 0
    for start in starts:
        if queued[start]:
            continue
        queued[start] = True
        top = np.int64(levels[start])
        first[top] = last[top] = start
        waiting = 1
        while waiting:
            while first[top] < 0:
                top -= 1
            pixel = first[top]
            first[top] = following[pixel]
            waiting -= 1
            col = pixel % cols
            left, right = pixel - 1 if col else -1, pixel + 1 if col + 1 < cols else -1
            parent = -1
            for other in (left, right, pixel - cols, pixel + cols):
                if other < 0 or other >= levels.size:
                    continue
                level = np.int64(levels[other])
                if done[other] and (parent < 0 or level > levels[parent]):
                    parent = other
                if not queued[other]:
                    queued[other] = True
                    if first[level] < 0:
                        first[level] = other
                    else:
                        following[last[level]] = other
                    last[level] = other
                    top = max(top, level)
                    waiting += 1
            done[pixel] = True
            order[count], parents[count] = pixel, parent
            count += 1
    return order, parents


@kernel
def _add_steps(wrapped: np.ndarray, order: np.ndarray, parents: np.ndarray) -> np.ndarray:
    phase = np.full_like(wrapped, np.nan)
    cycles = np.zeros(wrapped.size, np.int32)
    for pixel, parent in zip(order, parents):
        if parent >= 0:
            jump = np.rint((wrapped[parent] - wrapped[pixel]) / (2 * np.pi))
            cycles[pixel] = cycles[parent] + int(jump)
        phase[pixel] = wrapped[pixel] + 2 * np.pi * cycles[pixel]
    return phase
