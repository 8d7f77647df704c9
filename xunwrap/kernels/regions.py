"""Connected-component labelling by union-find on runs of pixels, without the GIL."""

import numpy as np

from xunwrap.kernels.jit import inline, kernel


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
    """The representative of an item in a union-find forest, whose path is halved on the way."""
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@inline
def _is_one_run(inside: np.ndarray, phase: np.ndarray, limit: np.float32) -> bool:
    """Whether a whole row is connected. This vectorises, and most rows of good data pass it."""
    breaks = np.int32(not inside[0])
    for x in range(inside.size - 1):
        breaks |= np.int32(not inside[x + 1]) | np.int32(not abs(phase[x + 1] - phase[x]) <= limit)
    return not breaks


@kernel
def _label(
    inside: np.ndarray, phase: np.ndarray, limit: np.float32, labels: np.ndarray, parent: np.ndarray
) -> int:
    runs = parent[0] = 0
    whole = False
    for y in range(inside.shape[0]):
        was_whole, whole = whole, _is_one_run(inside[y], phase[y], limit)
        if was_whole and whole and abs(phase[y, 0] - phase[y - 1, 0]) <= limit:
            for x in range(inside.shape[1]):
                labels[y, x] = runs
            continue
        in_run, joined, previous = False, 0, np.float32(0)
        for x in range(inside.shape[1]):
            if inside[y, x] and not (in_run and abs(phase[y, x] - previous) <= limit):
                runs += 1
                parent[runs], joined = runs, 0
            in_run, previous = inside[y, x], phase[y, x]
            labels[y, x] = runs if in_run else 0
            above = labels[y - 1, x] if y else 0
            if in_run and above and above != joined and abs(previous - phase[y - 1, x]) <= limit:
                joined, a, b = above, root(parent, above), root(parent, runs)
                parent[max(a, b)] = min(a, b)
    count = 0
    for run in range(1, runs + 1):
        count += parent[run] == run
        parent[run] = count if parent[run] == run else parent[parent[run]]
    for y in range(inside.shape[0]):
        for x in range(inside.shape[1]):
            labels[y, x] = parent[np.uintp(labels[y, x])]
    return count
