"""What a solver is given, and what it hands back."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

CUT_DISCOUNT = 25
"""How many times cheaper a cut is within `Guide.cuts`: enough for a fifth cycle along a rupture to
cost less than a first one from its tips to the border."""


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
    """float32 from 0 to 1: how dear a cut beside this pixel should be.

    It is 0 in gaps, which the coarse phase bridges: pure noise, and all but narrow holes.
    """
    origin: tuple[int, int] = (0, 0)
    """The image's row and column of this tile's first pixel."""
    image_shape: tuple[int, int] | None = None
    """The size of the whole image; `None` if the tile is the image."""


@dataclass(frozen=True)
class Solution:
    """A solver's answer for one tile."""

    phase: np.ndarray
    """float32 unwrapped radians, NaN where the solver did not get to.

    It may be filtered: the pipeline puts each raw pixel on the cycle nearest to it.
    """
    quality: np.ndarray | None = None
    """0 where the solver itself does not trust its answer, which then gets no label."""


class Solver(Protocol):
    """A small frozen dataclass whose fields are the options of one method."""

    def solve(self, tile: Tile) -> Solution:
        """Unwrap the tile with free borders. A constant of whole cycles does not matter."""
        ...


@dataclass(frozen=True)
class Guide:
    """The global coarse phase over one tile."""

    phase: np.ndarray
    """float32 unwrapped radians, interpolated to every pixel, gaps included."""
    pinned: np.ndarray
    """True on the pixels of the tile's outer ring that must follow `phase`."""
    cuts: np.ndarray | bool = False
    """True around the cuts that the coarse solve has added to the tile's own."""


@runtime_checkable
class Steerable(Protocol):
    """A solver that can solve again under a guide.

    The answer of any other solver is shifted onto the coarse phase, region by region.
    """

    def steer(self, tile: Tile, free: Solution, guide: Guide) -> Solution:
        """Unwrap the tile again, given what `solve` returned, so that it follows the guide."""
        ...
