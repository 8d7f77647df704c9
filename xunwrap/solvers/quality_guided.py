"""Quality-guided path following (Ghiglia and Pritt 1998)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from xunwrap.estimate.residues import phasors
from xunwrap.solvers.path import integrate_along_path
from xunwrap.solvers.protocol import Solution, Tile


@dataclass(frozen=True)
class QualityGuided:
    """Add up wrapped steps from the best pixel outwards, leaving the worst pixels to the end.

    Parameters
    ----------
    quality
        What ranks the pixels: `"steps"`, how well the phase steps agree over 3 x 3 pixels, or
        `"coherence"`.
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
    """One minus the circular variance of the steps: a slope near ±π is as good as any other."""
    unit = phasors(wrapped) * valid
    across = np.pad(unit[:, 1:] * unit[:, :-1].conj(), ((0, 0), (0, 1)))
    down = np.pad(unit[1:] * unit[:-1].conj(), ((0, 1), (0, 0)))
    # The four steps of a pixel's own count twice, which sends a lone outlier to the back.
    along, aside = [1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 4, 1 / 2, 1 / 4]
    return (
        np.abs(ndimage.correlate(across, np.outer(aside, along), mode="constant"))
        + np.abs(ndimage.correlate(down, np.outer(along, aside), mode="constant"))
    ) / 2
