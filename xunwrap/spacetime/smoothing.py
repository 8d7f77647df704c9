"""Smoothing over a point's neighbours and theirs, about 18 points, all dates at once."""

import numpy as np
from scipy import sparse

from xunwrap.kernels.jit import kernel
from xunwrap.spacetime.mesh import Mesh

_OWN_WEIGHT = 0.12  # of a point in its own smoothing


class Smoother:
    """Arrays are (point, ...), float32 or complex64."""

    def __init__(self, mesh: Mesh, weights: np.ndarray) -> None:
        """`weights` are those of the arcs."""
        self._ends = mesh.ends
        matrix = mesh.neighbours(weights + 1e-6)
        self._matrix = (sparse.diags_array(1 / matrix.sum(axis=1).clip(1e-6)) @ matrix).tocsr()
        self._returned = (self._matrix * self._matrix.T).sum(axis=1)[:, None]

    def near(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted mean of the neighbours."""
        flat = np.ascontiguousarray(values).reshape(len(values), -1).view(np.float32)
        return np.asarray(self._matrix @ flat).view(values.dtype).reshape(values.shape)

    def others(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over both rings, to which the point itself adds nothing."""
        first = self.near(values)
        first += self.near(first)
        first -= self._returned * values
        first *= 1 / (2 - self._returned)
        return first

    def with_own(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return `others` of the `values`, with a share for the point itself."""
        return others + _OWN_WEIGHT * (values - others)

    def of_arcs(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return, for each point, the mean of a value of its arcs."""
        ends, count = self._ends.ravel(), self._matrix.shape[0]
        sums = np.bincount(ends, np.tile(values * weights, 2), count)
        return np.asarray(
            sums / np.bincount(ends, np.tile(weights, 2), count).clip(1e-30), np.float32
        )

    def sources(self, is_known: np.ndarray) -> np.ndarray:
        """Find for each point the known one that the fewest arcs lead to, if any is known."""
        found = np.where(is_known, np.arange(is_known.size), -1)
        _spread(self._matrix.indptr, self._matrix.indices, found)
        return found


@kernel
def _spread(starts: np.ndarray, neighbours: np.ndarray, found: np.ndarray) -> None:
    queue, count, done = np.empty_like(found), 0, 0
    for point in range(found.size):
        if found[point] >= 0:
            queue[count] = point
            count += 1
    while done < count < found.size:
        point = queue[done]
        done += 1
        for k in range(starts[point], starts[point + 1]):
            if found[neighbours[k]] < 0:
                found[neighbours[k]], queue[count] = found[point], neighbours[k]
                count += 1


def arc_weights(coherence: np.ndarray) -> np.ndarray:
    """Weigh each arc from 0 to 1, about in proportion to the inverse of its variance."""
    return np.asarray(0.1 * coherence**2 / (1.1 - coherence**2))


def agreement(phasors: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Return the cosine of the angle between the two, or 0 where one is 0.

    `phasors` have the size 1.
    """
    return np.asarray((phasors * smooth.conj()).real / (np.abs(smooth) + np.float32(1e-9)))


def arc_agreement(phasors: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return, for each arc, the mean cosine of the angle between its ends over the dates
    with data.
    """
    out = np.empty(ends.shape[1], np.float32)
    _agree(phasors.view(np.float32), ends, out)
    return out


@kernel
def _agree(parts: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    for arc in range(out.size):
        first, second = parts[ends[0, arc]], parts[ends[1, arc]]
        total, count = np.float32(0), 0
        for k in range(0, first.size, 2):
            product = first[k] * second[k] + first[k + 1] * second[k + 1]
            total += product
            count += product != 0
        out[arc] = total / max(count, 1)
