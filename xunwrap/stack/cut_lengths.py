"""Measuring the long cuts in an unwrapped image, from whichever unwrapper it comes.

A step of over half a cycle between neighbours is a cut, or noise, or a steep slope. Only a cut is a
thin line that offsets the ground on its two sides, and it matters only where that is coherent.
"""

import numpy as np
from scipy import ndimage, sparse

from xunwrap.estimate.residues import beside_steps
from xunwrap.kernels.smooth import box

# Judgements. A thin line leaves most of a window of 11 pixels free, and a steep slope fills it.
_THIN_WINDOW, _THIN = 11, 0.55
# The two sides are the means of so many pixels a side, so many pixels away.
_SIDE_WINDOW, _SIDE = 5, 4
# The ground is coherent if this share of a wide window is labelled, and has this mean coherence.
_WIDE_WINDOW, _LABELLED, _COHERENT = 33, 0.4, 0.3
_SHORTEST = 12  # pixels; noise makes shorter lines
_GAP = 3  # pixels between two pieces that count as one cut


def cut_pieces(
    phase: np.ndarray, labels: np.ndarray | None, coherence: np.ndarray | None
) -> np.ndarray:
    """List the top, left, bottom and right of each cut through coherent ground. NaN is no data."""
    beside = beside_steps(phase)
    if np.count_nonzero(beside) >= _SHORTEST:
        valid = np.isfinite(phase)
        beside &= (box(beside, _THIN_WINDOW, within=valid) < _THIN) & _is_offset(phase, valid)
        if labels is not None:
            beside &= box((labels > 0) & valid, _WIDE_WINDOW, within=valid) > _LABELLED
        if coherence is not None:
            known = np.nan_to_num(coherence * valid).astype(np.float32)
            beside &= box(known, _THIN_WINDOW, within=valid) > _COHERENT
    found = ndimage.find_objects(ndimage.label(beside, np.ones((3, 3)))[0])
    boxes = np.array([(y.start, x.start, y.stop, x.stop) for y, x in found], int).reshape(-1, 4)
    return boxes[_lengths(boxes) >= _SHORTEST]


def cut_lengths(pieces: np.ndarray) -> tuple[float, float]:
    """Return the length in pixels of all the pieces, and of the longest run of them that touch."""
    if not len(pieces):
        return 0, 0
    pieces = pieces[np.argsort(-_lengths(pieces))]
    total, pieces = _lengths(pieces).sum(), pieces[:2000]
    reaches = (pieces[:, None, :2] <= pieces[None, :, 2:] + _GAP).all(axis=2)
    count, runs = sparse.csgraph.connected_components(reaches & reaches.T, directed=False)
    whole = [
        [*own[:, :2].min(0), *own[:, 2:].max(0)]
        for own in (pieces[runs == k] for k in range(count))
    ]
    return round(total), round(_lengths(np.array(whole)).max())


def _is_offset(phase: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Mark where the two sides differ by half a cycle more than their own slopes account for."""
    mean = box(np.where(valid, phase, 0).astype(np.float32), _SIDE_WINDOW, within=valid)
    weights = np.zeros(6 * _SIDE + 1)
    weights[:: 2 * _SIDE] = 0.5, -1.5, 1.5, -0.5
    down, right = (ndimage.correlate1d(mean, weights, axis, mode="nearest") for axis in (0, 1))
    return np.maximum(np.abs(down), np.abs(right)) > np.pi


def _lengths(boxes: np.ndarray) -> np.ndarray:
    return np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T)
