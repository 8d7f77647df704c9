"""Quality-guided path following, as in Ghiglia and Pritt (1998)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from xunwrap.estimate.residues import phasors
from xunwrap.solvers.path import integrate_along_path
from xunwrap.solvers.protocol import Solution, Tile


@dataclass(frozen=True)
class QualityGuided:
    """Sum wrapped phase differences along a path that visits the pixels of best quality first.

    Parameters
    ----------
    quality
        What ranks the pixels: `"steps"`, one minus the circular variance of the phase differences
        around the pixel, or `"coherence"`.
    """

    quality: Literal["steps", "coherence"] = "steps"

    def __post_init__(self) -> None:
        if self.quality not in ("steps", "coherence"):
            raise ValueError(f"quality must be 'steps' or 'coherence', not {self.quality!r}")

    def solve(self, tile: Tile) -> Solution:
        """Unwrap every region of the tile that has data."""
        wrapped, valid = np.angle(tile.interferogram), tile.interferogram != 0
        quality = _step_agreement(wrapped, valid) if self.quality == "steps" else tile.coherence
        return Solution(integrate_along_path(wrapped, quality, valid))


def _step_agreement(wrapped: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return |weighted mean of exp(i Δψ)| over the 4 x 3 nearest differences Δψ, averaged
    over both axes.

    Unlike the usual phase derivative variance, it does not penalise a slope near ±π.
    """
    unit = phasors(wrapped) * valid
    across = np.pad(unit[:, 1:] * unit[:, :-1].conj(), ((0, 0), (0, 1)))
    down = np.pad(unit[1:] * unit[:-1].conj(), ((0, 1), (0, 0)))
    # A pixel's own four differences weigh most, so that a single outlier is visited late.
    along, aside = [1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 4, 1 / 2, 1 / 4]
    return (
        np.abs(ndimage.correlate(across, np.outer(aside, along), mode="constant"))
        + np.abs(ndimage.correlate(down, np.outer(along, aside), mode="constant"))
    ) / 2
