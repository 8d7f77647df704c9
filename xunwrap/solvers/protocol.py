"""The interface between the pipeline and a solver: `Tile` in, `Solution` out."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

CUT_DISCOUNT = 25
"""The factor by which a phase jump costs less within `Guide.cuts`.

It is enough for a fifth cycle along a rupture to cost less than a first one from its tips to the
border. On the `rupture` scene of `benchmarks.compare`, half of the image is wrong with no discount,
and errors rise again with one of 1000.
"""


@dataclass(frozen=True)
class Tile:
    """One tile with its overlap. Arrays are C-ordered, of one shape, and must not be changed."""

    interferogram: np.ndarray
    """complex64, after the user's filter if there is one; 0 where there is no data."""
    coherence: np.ndarray
    """float32 from 0 to 1, given or estimated; 0 where there is no data."""
    nlooks: float
    """Effective looks, given or estimated."""
    denoised: np.ndarray
    """float32 wrapped radians from the pipeline's own denoiser, which also fills narrow holes."""
    quality: np.ndarray
    """float32 from 0 to 1: the mean cosine by which neighbours predict a pixel's phase.

    It is near 0 in pure noise, and exactly 0 where there is no data.
    """
    weight: np.ndarray
    """float32 from 0 to 1: the relative cost of a phase jump (a cut) next to this pixel.

    It is 0 in pure noise and in all but narrow holes. The coarse phase bridges these gaps.
    """
    origin: tuple[int, int] = (0, 0)
    """The image's row and column of this tile's first pixel."""
    image_shape: tuple[int, int] | None = None
    """The size of the whole image; `None` if the tile is the image."""


@dataclass(frozen=True)
class Solution:
    """A solver's answer for one tile."""

    phase: np.ndarray
    """float32 unwrapped radians, NaN where the solver did not unwrap.

    It may be filtered: the pipeline puts each raw pixel on the cycle nearest to it.
    """
    quality: np.ndarray | None = None
    """0 where the solver finds its result unreliable: those pixels join no connected component."""


class Solver(Protocol):
    """A small frozen dataclass whose fields are the options of one method."""

    def solve(self, tile: Tile) -> Solution:
        """Unwrap the tile with no constraint at its borders, up to a constant of whole cycles."""
        ...


@dataclass(frozen=True)
class Guide:
    """The whole image's coarse phase over one tile, as a constraint on a second solve."""

    phase: np.ndarray
    """float32 unwrapped radians, interpolated to every pixel, gaps included."""
    pinned: np.ndarray
    """True on the border pixels of the tile that must take the cycle of `phase`."""
    cuts: np.ndarray | bool = False
    """True around the cuts that the coarse solve has added to the tile's own."""


@runtime_checkable
class Steerable(Protocol):
    """A solver that can *steer* a tile: solve it again, constrained by a `Guide`.

    The result of any other solver is shifted onto the coarse phase, region by region.
    """

    def steer(self, tile: Tile, free: Solution, guide: Guide) -> Solution:
        """Unwrap the tile again, given what `solve` returned, so that it follows the guide."""
        ...
