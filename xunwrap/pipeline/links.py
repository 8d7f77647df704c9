"""Separating large areas of land that only a few weak edges join.

Somewhere along a river the noise looks coherent by chance, and a tile unwraps through it. One such
place must not decide the cycle of the far bank. Once the link is removed, `bridging` places the
bank from the whole length of the river.
"""

import numpy as np
from scipy import ndimage, sparse

from xunwrap.pipeline.sides import find_sides

# As shares of the weight of a typical edge: a weak edge, and all edges of a weak link together.
# Lower lets chance links decide the far bank of a resampled `river`. Higher separates land that the
# data do join, and leaves it to be bridged.
_WEAK_EDGE, _WEAK_LINK = 0.25, 0.5


def sever_weak_links(
    parts: np.ndarray, joined: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels `parts`, divided at weak links, and a mask of the nodes beside those links.

    `joined` says which edges have a measured step, and `weights` are 1 on a typical edge. Both are
    (2, rows, columns).
    """
    firm = np.zeros((2 * parts.shape[0], 2 * parts.shape[1]), bool)
    firm[::2, ::2] = True
    firm[1::2, ::2], firm[::2, 1::2] = weights > _WEAK_EDGE
    cores = ndimage.label(firm)[0][::2, ::2]
    sides = find_sides(cores, joined, weights, np.zeros_like(weights))
    if sides is None:
        return parts, np.zeros(parts.shape, bool)
    count = sides.labels.max() + 1
    links = sparse.csr_array((sides.weights, tuple(np.sort(sides.pairs, axis=0))), (count, count))
    groups = sparse.csgraph.connected_components(links > _WEAK_LINK, directed=False)[1]
    divided = np.where(sides.labels > 0, parts.max() + 1 + groups[sides.labels], parts)
    return divided, sides.between(groups)
