"""Connected-component labelling by union-find on runs of pixels, without the GIL."""

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import f32


def label_regions(
    inside: np.ndarray, phase: np.ndarray, max_step: float = np.inf
) -> tuple[np.ndarray, int]:
    """Label the 4-connected regions of `inside`, whose phase steps are at most `max_step` radians.

    Returns the int32 labels, from 1 and with 0 outside, and their number.
    """
    if max_step == np.inf and inside.all():
        return np.ones(inside.shape, np.int32), 1
    labels = np.empty(inside.shape, np.int32)
    inside, phase = np.ascontiguousarray(inside), np.ascontiguousarray(phase)
    count = _label(inside, phase, np.float32(max_step), labels, np.empty(labels.size + 1, np.int32))
    return labels, count


@inline
def root(parent: np.ndarray, item: int) -> int:
    """Return the representative of an item in a union-find forest, whose path is halved
    on the way.
    """
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@inline
def _joins(
    inside: np.ndarray,
    phase: np.ndarray,
    other: np.ndarray,
    its_phase: np.ndarray,
    limit: f32,
    out: np.ndarray,
) -> None:
    for x in range(out.size):
        out[x] = inside[x] & other[x] & (abs(phase[x] - its_phase[x]) <= limit)


@kernel
def _label(
    inside: np.ndarray, phase: np.ndarray, limit: f32, labels: np.ndarray, parent: np.ndarray
) -> int:
    """Vectorised tests find the few pixels where a run starts, or first touches a run above."""
    rows, columns = inside.shape
    # Whether each pixel joins the one on its left, in this row and the last; and the one above.
    lefts, up = np.zeros((2, columns), np.bool_), np.zeros(columns + 1, np.bool_)
    events = np.zeros(-(-columns // 8) * 8, np.bool_)
    words = events.view(np.uint64)
    runs = parent[0] = 0
    for y in range(rows):
        row, line, left, last_left = inside[y], labels[y], lefts[y & 1], lefts[~y & 1]
        _joins(row[1:], phase[y, 1:], row, phase[y], limit, left[1:])
        if y:
            _joins(row, phase[y], inside[y - 1], phase[y - 1], limit, up[1:])
        for x in range(columns):
            touches = up[x + 1] & ~(up[x] & last_left[x])
            events[x] = (row[x] & ~left[x]) | touches
        start = 0
        for word in range(words.size):
            for x in range(8 * word, 8 * word + 8 if words[word] else 0):
                if events[x] and not left[x]:
                    line[start:x] = runs
                    start, runs = x, runs + 1
                    parent[runs] = runs
                if events[x] and up[x + 1]:
                    a, b = root(parent, labels[y - 1, x]), root(parent, runs)
                    parent[max(a, b)] = min(a, b)
        line[start:] = runs
    count = 0
    for run in range(1, runs + 1):
        count += parent[run] == run
        parent[run] = count if parent[run] == run else parent[parent[run]]
    for y in range(rows):
        for x in range(columns):
            labels[y, x] = parent[np.uintp(labels[y, x])] * inside[y, x]
    return count
