"""Faults that cross the whole image, or a whole piece of land: no data tell their offset.

Such a fault is cut only where its step is far from a whole cycle, and is unwrapped straight across
elsewhere. But the pixels on it average two phases, so it lowers the weight along all its length.
This is a heuristic:

1. An edge is *marked* if it has a step, or if its weight is well below the median around it.
2. The marks that form lines are widened to close their breaks, and the land between them grows
   back until its sides meet, as in `ruptures`.
3. Two sides get different labels if many edges between them are marked, and several have a step.
4. If the step grows by cycles along the line, nearly all must be marked. Otherwise the unmarked
   stretch is taken for ground beyond the rupture's tips, which `ruptures` has joined rightly.
5. A straight line of steps that comes from the edge of the land and fades may go on unseen. Its
   smaller side loses reliability.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from xunwrap.kernels.resample import interpolate
from xunwrap.kernels.windows import dilate, window_sum
from xunwrap.pipeline.sides import find_sides

# `python -m benchmarks.regions` shows these constants. The median weight is over so many nodes a
# side, and an edge has a step above so many cycles. Noise marks too many edges below that.
_AROUND, _STEP = 7, 0.4
# A weight is marked at so many standard deviations below that median, but within these shares of
# it. With more marks in noise no land is left between them, and with fewer the line breaks.
_SPREADS, _DIP, _LEAST_DIP = 2.5, 0.55, 0.93
_WINDOW, _LONG = 5, 4  # as rule 1 of `ruptures`
_GOOD_WEIGHT = 0.02
# Some line must have so many nodes, and this share of the image's shorter side in nodes. Pieces
# under half that share are dropped, since noise makes them all over a large image.
_SHORTEST, _SHORTEST_SHARE = 8, 0.1
# In nodes. Narrow bands come first, as they follow the fault best. A small image needs no wide one.
_REACHES = (2, 4, 8, 16)
# Rule 3. Lower limits would also part the two sides of a short rupture, or of a road.
_MARKED, _FEWEST_STEPS = 0.4, 3
_HIGH, _NEARLY_ALL = 1.5, 0.9  # cycles, and the share of rule 4
# Rule 5: the least length over the image's shorter side, and the most width over length. A clear
# line has so many steps, and so many times as many as noise would give it.
_LEAST, _STRAIGHT, _CLEAR = 0.15, 0.3, 8
_GENTLE = 0.4  # radians a pixel; a step within a steeper slope is a shear margin, as of `glacier`
SUSPECT_RELIABILITY = 0.5
"""Its factor. Such a side is mostly wrong on `crossing`, and right on the few other scenes."""


def crossing_faults(
    heights: np.ndarray,
    weights: np.ndarray,
    known: np.ndarray,
    parted: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the nodes: `parted` with those beside such faults, and the suspect
    ones of rule 5.

    `slopes` are radians a pixel along each edge, apart from its step. The other arguments are
    those of `decide_ruptures`.
    """
    found, joined = parted.copy(), weights > 0
    stepped = (np.abs(heights) > _STEP) & (weights > _GOOD_WEIGHT)
    if not _in_lines(stepped, _FEWEST_STEPS).any():
        return found, np.zeros_like(found)
    usual = _local_median(weights)
    relative = np.where(joined & (usual > 0), weights / usual.clip(1e-6), 1)
    relative[:, 0] = relative[:, :, 0] = 1  # Windows beyond the image lower the weight there.
    spread = 1.48 * np.median(np.abs(relative[joined][:: joined.size // 2**14 + 1] - 1))
    marked = stepped | (relative < np.clip(1 - _SPREADS * spread, _DIP, _LEAST_DIP))
    lines = _in_lines(marked, _LONG)
    labels = ndimage.label(dilate(lines, 1), np.ones((3, 3)))[0] * lines
    size, steps = (np.bincount(labels.ravel(), w) for w in (None, stepped.any(axis=0).ravel()))
    is_long = size >= max(_SHORTEST, _SHORTEST_SHARE * min(known.shape))
    if not (is_long & (steps >= _FEWEST_STEPS))[1:].any():
        return found, np.zeros_like(found)
    lines &= (size >= _SHORTEST_SHARE / 2 * min(known.shape))[labels]
    # The sides meet where this is least.
    firmness = np.where(stepped, 0, relative.clip(max=1) ** 4) * np.where(marked, 0.2, 1)
    for reach in (reach for reach in _REACHES if reach <= max(min(known.shape) // 4, 8)):
        cores = ndimage.label(known & ~dilate(lines, reach))[0]
        joined &= ~dilate(found, 1)
        if (sides := find_sides(cores, joined, firmness, np.zeros_like(firmness))) is None:
            continue
        edges = (np.diff(sides.ends, axis=0)[0] == 1).astype(int), sides.ends[0]
        count = sides.labels.max() + 1
        pair = np.unique(np.sort(sides.pairs, axis=0).T @ [count, 1], return_inverse=True)[1]
        kinds = marked, stepped, stepped & (np.abs(heights) > _HIGH)
        marks, steps, high = (np.bincount(pair, kind.reshape(2, -1)[edges]) for kind in kinds)
        share = np.where(high >= _FEWEST_STEPS, _NEARLY_ALL, _MARKED)
        is_fault = (marks > share * np.bincount(pair)) & (steps >= _FEWEST_STEPS)
        found.flat[sides.ends[:, is_fault[pair]]] = True
    return found, _suspect(
        labels * lines, (stepped & (np.abs(slopes) < _GENTLE)).any(axis=0), known, found
    )


def _suspect(
    labels: np.ndarray, stepped: np.ndarray, known: np.ndarray, parted: np.ndarray
) -> np.ndarray:
    """Mark the nodes that rule 5 suspects, for the lines that have these `labels`."""
    shore = dilate(np.pad(~known, 1, constant_values=True), 2)[1:-1, 1:-1]
    size, steps, at_shore, at_parted = (
        np.bincount(labels[nodes], minlength=labels.max() + 1)[1:]
        for nodes in (labels > 0, stepped, shore, parted)
    )
    is_clear = steps >= _CLEAR * np.maximum(size * stepped[known].mean(), 1)
    land, boxes, suspect = np.argwhere(known), ndimage.find_objects(labels), np.zeros_like(known)
    for label in np.flatnonzero(is_clear & (2 * at_shore < size) & (at_parted == 0)):
        nodes = np.argwhere(labels[boxes[label]] == label + 1) + [s.start for s in boxes[label]]
        axes = np.linalg.svd(nodes - (centre := nodes.mean(axis=0)), full_matrices=False)[2]
        length, width = np.sqrt(12) * np.std(along := nodes @ axes.T, axis=0)
        ends_at_shore = shore[*nodes[along[:, 0].argsort()[[0, -1]]].T]
        if ends_at_shore.sum() == 1 and length > max(_LEAST * min(known.shape), width / _STRAIGHT):
            away = (land - centre) @ axes[1]
            suspect[*land[away * np.median(away) < 0].T] = True
    return suspect


def _local_median(weights: np.ndarray) -> np.ndarray:
    """Take the local median at every third node and interpolate it, which is many times as fast."""
    padded = np.pad(weights, [(0, 0), *[(_AROUND // 2,) * 2] * 2], "symmetric")
    windows = sliding_window_view(padded, (_AROUND, _AROUND), axis=(1, 2))[:, ::3, ::3]
    medians = np.sort(windows.reshape(*windows.shape[:3], -1))[..., _AROUND**2 // 2]
    rows, columns = (np.minimum(np.arange(n), (n - 1) // 3 * 3) / 3 for n in weights.shape[1:])
    return interpolate(medians, rows, columns)


def _in_lines(edges: np.ndarray, count: int) -> np.ndarray:
    """Return the nodes with such an edge, if `count` of those around them have one."""
    nodes = edges[0] | edges[1]
    return nodes & (window_sum(nodes.astype(np.uint8), _WINDOW) >= count)
