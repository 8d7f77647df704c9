"""Placing branch cuts by the growing search boxes of Goldstein, Zebker and Werner (1988).

A *site* is something that carries charge: a residue, at the upper left pixel of its loop, or the
rim of a no-data gap, whose charge is the sum of the residues that the gap hides. The image's border
and the gaps that touch it are the *ground*, which absorbs any charge.
"""

import numpy as np
from scipy import ndimage

from xunwrap.estimate.residues import residues
from xunwrap.kernels.jit import inline, kernel

_NO_SITE, _GROUND = -1, -2


def without_ties(wrapped: np.ndarray) -> np.ndarray:
    """Add 1e-5 radians in a chequerboard, so that no phase difference is exactly ±π.

    Phase stored in bytes has such differences. Rounding could wrap one to +π when residues are
    counted and to -π when it is integrated.
    """
    rows, cols = np.ogrid[: wrapped.shape[0], : wrapped.shape[1]]
    return wrapped + np.float32(1e-5) * (rows % 2 == cols % 2)


def place_cuts(wrapped: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the boolean image of the cuts.

    Integration that avoids them does not depend on the path.

    `wrapped` is in radians, and `usable` is false in the gaps.
    """
    sites, charges = _sites(wrapped, usable)
    members = np.flatnonzero(sites >= 0)
    owners = sites.ravel()[members]
    bounds = np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=charges.size))])
    return _grow_trees(sites, charges, members[np.argsort(owners, kind="stable")], bounds)


def _sites(wrapped: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the site number of each pixel, and the charge of each site in cycles.

    Residues are numbered first, and then the gaps from the smallest to the largest.
    """
    gaps, count = ndimage.label(np.pad(~usable, 1, constant_values=True), np.ones((3, 3)))
    outside, gaps = gaps[0, 0], gaps[1:-1, 1:-1]
    loops = residues(np.where(usable, wrapped, 0))
    gap_of_loop = np.max([gaps[:-1, :-1], gaps[:-1, 1:], gaps[1:, :-1], gaps[1:, 1:]], axis=0)
    hidden = np.bincount(gap_of_loop.ravel(), loops.ravel(), count + 1).astype(np.int64)
    charged = np.nonzero((loops != 0) & (gap_of_loop == 0))

    by_size = np.argsort(np.bincount(gaps.ravel(), minlength=count + 1), kind="stable")
    site_of_gap = charged[0].size + np.argsort(by_size)
    site_of_gap[[0, outside]] = _NO_SITE, _GROUND
    hidden[[0, outside]] = 0
    rims = ndimage.maximum_filter(usable, 3)
    sites = np.where(rims, site_of_gap[gaps], _NO_SITE)
    sites[charged] = np.arange(charged[0].size)
    return sites, np.concatenate([loops[charged], hidden[by_size]])


@kernel
def _grow_trees(
    sites: np.ndarray, charges: np.ndarray, members: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Balance each charged site in turn, and return the cuts.

    `members[bounds[s] : bounds[s + 1]]` are the flat indices of the pixels of site s.
    """
    cuts = np.zeros(sites.shape, np.bool_)
    tree_of = np.full(charges.size, -1)
    active, searched = np.empty_like(members), np.empty_like(members)
    for root in range(charges.size):
        if charges[root]:
            _balance(root, sites, charges, members, bounds, tree_of, active, searched, cuts)
    return cuts


@kernel
def _balance(
    root: int,
    sites: np.ndarray,
    charges: np.ndarray,
    members: np.ndarray,
    bounds: np.ndarray,
    tree_of: np.ndarray,
    active: np.ndarray,
    searched: np.ndarray,
    cuts: np.ndarray,
) -> None:
    """Grow a tree of cuts from the site `root` until its net charge is zero or is grounded.

    Boxes of growing radius are searched around every pixel of the tree. Each site found is joined
    by a cut, and its charge is moved to the tree. `tree_of` (sites,) is the root of the last tree
    that each site joined, `active` lists the tree's pixels, and `searched` their radii so far.
    """
    rows, cols = sites.shape
    charge, charges[root], tree_of[root] = charges[root], 0, root
    count = _activate(members[bounds[root] : bounds[root + 1]], active, searched, 0)
    for radius in range(1, rows + cols):
        index = 0
        while index < count:
            if searched[index] == radius:
                index += 1
                continue
            searched[index] += 1
            ring = searched[index]
            row, col = divmod(active[index], cols)
            for step in range(8 * ring):
                down, across = _on_ring(ring, step)
                y, x = row + down, col + across
                site = sites[y, x] if 0 <= y < rows and 0 <= x < cols else _GROUND
                if site == _NO_SITE or (site >= 0 and tree_of[site] == root):
                    continue
                _draw(cuts, row, col, min(max(y, 0), rows - 1), min(max(x, 0), cols - 1))
                if site == _GROUND:
                    return
                pixels = members[bounds[site] : bounds[site + 1]]
                if site > root and pixels.size > 1:
                    # Pass the charge to a gap that is balanced later: its rim is slow to search.
                    charges[site] += charge
                    return
                charge, charges[site], tree_of[site] = charge + charges[site], 0, root
                if charge == 0:
                    return
                count = _activate(pixels, active, searched, count)


@inline
def _activate(pixels: np.ndarray, active: np.ndarray, searched: np.ndarray, count: int) -> int:
    """Append pixels to the tree's list, and return its new length."""
    for index in range(pixels.size):
        active[count + index], searched[count + index] = pixels[index], 0
    return count + pixels.size


@inline
def _on_ring(ring: int, step: int) -> tuple[int, int]:
    """Return offset number `step` on the square of radius `ring`, by distance from the centre."""
    turn, side = divmod(step, 4)
    aside = (turn + 1) // 2 if turn % 2 else -(turn // 2)
    return ((aside, ring), (ring, -aside), (-aside, -ring), (-ring, aside))[side]


@inline
def _draw(cuts: np.ndarray, row: int, col: int, to_row: int, to_col: int) -> None:
    """Mark a straight, 8-connected line of pixels, both ends included."""
    length = max(abs(to_row - row), abs(to_col - col), 1)
    for step in range(length + 1):
        y = row + (2 * step * (to_row - row) + length) // (2 * length)
        x = col + (2 * step * (to_col - col) + length) // (2 * length)
        cuts[y, x] = True
