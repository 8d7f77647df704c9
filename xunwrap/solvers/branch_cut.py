"""The branch-cut solver of Goldstein, Zebker and Werner (1988)."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from scipy import ndimage

from xunwrap.solvers.cuts import place_cuts, without_ties
from xunwrap.solvers.path import integrate_along_path
from xunwrap.solvers.protocol import Solution, Tile

# Pixels, by judgement. Smaller keeps pockets between cuts, whose cycle is a guess; larger drops
# good ground.
_SMALLEST_REGION = 256


@dataclass(frozen=True)
class BranchCut:
    """Unwrap by the branch cuts of Goldstein, Zebker and Werner (1988).

    Cuts join the residues into trees of zero net charge, or to the border. The wrapped differences
    are then summed along paths that cross no cut. Pixels that no such path reaches are NaN. In
    addition to the published method, the net charge inside each no-data gap is balanced too.

    Parameters
    ----------
    threshold
        Pixels of lower coherence are left out, like no-data.
    seed
        The image's row and column to unwrap from; a seed on a cut or a gap moves to the nearest
        free pixel. A tile that does not hold the seed is entered through the sides that face it.
        Without a seed, every region is unwrapped on its own that has 256 pixels or more, or is
        most of its island of data.
    """

    threshold: float = 0.0
    seed: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.threshold, Real) or not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold must be a coherence from 0 to 1, not {self.threshold!r}")
        if self.seed is None:
            return
        seed = tuple(self.seed) if np.iterable(self.seed) else ()
        if len(seed) != 2 or not all(isinstance(at, Integral) and at >= 0 for at in seed):
            raise ValueError(
                f"seed must be a (row, column) of whole numbers from 0, not {self.seed!r}"
            )
        object.__setattr__(self, "seed", (int(seed[0]), int(seed[1])))

    def check_image(self, shape: tuple[int, ...]) -> None:
        """Raise if the seed lies outside an image of this size."""
        if self.seed is not None and (self.seed[0] >= shape[0] or self.seed[1] >= shape[1]):
            raise ValueError(
                f"the seed {self.seed} lies outside the image of {shape[0]} x {shape[1]} pixels; "
                "give it as (row, column), not in map coordinates"
            )

    def solve(self, tile: Tile) -> Solution:
        """Unwrap the regions of the tile that the seed reaches."""
        self.check_image(tile.image_shape or tile.interferogram.shape)
        wrapped = without_ties(np.angle(tile.interferogram))
        usable = (tile.interferogram != 0) & (tile.coherence >= self.threshold)
        cuts = place_cuts(wrapped, usable) & usable
        regions, _ = ndimage.label(usable & ~cuts)
        regions *= self._reached(regions, usable, tile.origin)[regions]
        free = regions > 0
        return Solution(
            integrate_along_path(wrapped, free, free | (cuts & _next_to_one_region(regions)))
        )

    def _reached(
        self, regions: np.ndarray, usable: np.ndarray, origin: tuple[int, int]
    ) -> np.ndarray:
        """Tell for each label whether that region is unwrapped."""
        large = _large(regions, usable)
        if self.seed is None or not regions.any():
            return large
        row, col = np.subtract(self.seed, origin)
        rows, cols = regions.shape
        sides = [regions[0], regions[-1], regions[:, 0], regions[:, -1]]
        facing = [s for s, f in zip(sides, (row < 0, row >= rows, col < 0, col >= cols)) if f]
        labels = np.arange(large.size)
        if facing:
            return large & np.isin(labels, np.concatenate(facing))
        free_rows, free_cols = np.nonzero(regions)
        nearest = np.argmin((free_rows - row) ** 2 + (free_cols - col) ** 2)
        return labels == regions[free_rows[nearest], free_cols[nearest]]


def _large(regions: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Tell for each label whether its region is large enough, or covers over half of its island.

    An island is a connected set of usable pixels, before the cuts divide it.
    """
    islands, _ = ndimage.label(usable)
    sizes = np.bincount(regions.ravel())
    island_of = np.zeros_like(sizes)
    island_of[regions] = islands
    return (sizes >= _SMALLEST_REGION) | (2 * sizes > np.bincount(islands.ravel())[island_of])


def _next_to_one_region(regions: np.ndarray) -> np.ndarray:
    """Return the pixels that touch a region, and have no other region within 2 pixels.

    Only these cut pixels are unwrapped, so regions with unrelated offsets never come to touch.
    """
    touching = ndimage.binary_dilation(regions > 0)
    highest = ndimage.maximum_filter(regions, 5)
    lowest = ndimage.minimum_filter(np.where(regions > 0, regions, regions.size + 1), 5)
    return touching & (highest == lowest)
