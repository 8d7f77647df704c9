"""Least-squares unwrapping: estimate the gradient, then integrate it."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import ndimage

from xunwrap.estimate.frequency import FrequencyEstimator, Method
from xunwrap.estimate.residues import (
    Gradient,
    curl,
    phasors,
    whole_loops,
    wrapped_differences,
)
from xunwrap.kernels.pointwise import TAU
from xunwrap.kernels.windows import dilate
from xunwrap.solvers.multigrid import integrate
from xunwrap.solvers.poisson import integrate_unweighted
from xunwrap.solvers.protocol import CUT_DISCOUNT, Guide, Solution, Tile
from xunwrap.solvers.reweighting import Edges, integrate_reweighted

Integration = Literal["reweighted", "weighted", "dct"]

# The factor on the weight at residues, for the paper's zero. Zero sets free what a ring of residues
# encloses, and nearly quadruples the errors on `mountains` in `benchmarks.methods`. At 1 the
# paper's step is gone, which does no harm on those scenes.
_AT_RESIDUES = np.float32(0.01)
# Pixels around a pinned one that are pinned too, by judgement. The L1 fit would cut a single pixel
# loose rather than move the tile; a wide patch would impose the coarse phase's own errors.
_PIN_RADIUS = 3
_PIN_WEIGHT = 1e6  # far above any edge's weight, so in effect a constraint
_TOLERANCE = 0.01  # radians, in the multigrid solve: far below a cycle; less only takes longer


@dataclass(frozen=True)
class LeastSquares:
    """Unwrap by least squares: estimate the phase gradient g, and then integrate it.

    The phase φ minimises Σ w (Δφ - g)² over all pairs of adjacent pixels, where Δφ is their
    difference and w a weight (Ghiglia and Pritt, 1998). `remainder=True` is the fine step of
    Davidson and Bamler (1999), with two changes. The differences are flattened by the frequency
    itself, not by a coarse phase solved from it, and only near residues, which saves a solve and
    keeps clean, sharp edges exact. And residues get a hundredth of their weight, not zero.

    Parameters
    ----------
    gradient, window
        The estimator of the local frequency: `method` and `window` of `local_frequency`.
    integration
        `"dct"` is unweighted, and solved by a discrete cosine transform. `"weighted"` takes w from
        the phase quality, and is solved by multigrid. `"reweighted"` repeats that, dividing w by
        the last misfit. It approaches the L1 norm, whose misfit lies on lines of whole cycles.
    remainder
        Take g as the frequency f plus the wrapped remainder of the phase difference Δψ:
        g = f + wrap(Δψ - f). Without it g = f, and the result is the smooth coarse phase alone.
    denoise
        Work on the pipeline's denoised phase rather than on the input.
    """

    gradient: Method = "multiresolution"
    window: int | None = None
    integration: Integration = "reweighted"
    remainder: bool = True
    denoise: bool = True

    def __post_init__(self) -> None:
        FrequencyEstimator(self.gradient, self.window)
        if self.integration not in get_args(Integration):
            raise ValueError(
                f"integration must be one of {get_args(Integration)}, not {self.integration!r}"
            )

    def solve(self, tile: Tile) -> Solution:
        """Unwrap the tile, with no constraint at its borders."""
        phase = self._phase(tile)
        edges = self._edges(tile, phase)
        if self.integration == "dct":
            unwrapped = integrate_unweighted(*edges.steps)
        elif self.integration == "weighted":
            unwrapped = integrate(*edges.steps, *edges.weights, tolerance=_TOLERANCE)
        else:
            unwrapped = integrate_reweighted(edges)
        return self._solution(unwrapped, phase, tile.weight)

    def steer(self, tile: Tile, free: Solution, guide: Guide) -> Solution:
        """Unwrap the tile again, with the guide's pinned pixels held to the coarse phase."""
        phase = self._phase(tile)
        edges = self._edges(tile, phase)
        edges = edges._replace(trust=np.where(guide.cuts, edges.trust / CUT_DISCOUNT, edges.trust))
        pinned = dilate(guide.pinned, _PIN_RADIUS)
        pins = guide.phase
        if self._whole_cycles:
            pins = _nearest_cycle(phase, guide.phase)
            pinned &= np.abs(pins - guide.phase) < np.pi / 2
        if self.integration == "reweighted":
            unwrapped = integrate_reweighted(edges, np.where(pinned, pins, np.nan))
        else:
            even = self.integration == "dct"
            unwrapped = integrate(
                *edges.steps,
                *(np.ones_like(weight) if even else weight for weight in edges.weights),
                start=guide.phase,
                anchor=pins,
                anchor_weight=_PIN_WEIGHT * guide.pinned,
                tolerance=_TOLERANCE,
            )
        if self._whole_cycles:
            return self._solution(unwrapped, phase, tile.weight)
        return Solution(unwrapped.astype(np.float32))

    @property
    def _whole_cycles(self) -> bool:
        """Whether the result is rounded to the wrapped phase plus whole cycles."""
        return self.integration == "reweighted" and self.remainder

    def _phase(self, tile: Tile) -> np.ndarray:
        return tile.denoised if self.denoise else np.angle(tile.interferogram)

    def _edges(self, tile: Tile, phase: np.ndarray) -> Edges:
        weight = tile.weight
        if self.remainder:
            steps, expected = self._flattened_steps(tile, phase)
            weight = np.where(residue_mask(steps, weight > 0), weight * _AT_RESIDUES, weight)
        else:
            steps = expected = self._frequency(tile, phase)
        return Edges(steps, expected, weight)

    def _frequency(self, tile: Tile, phase: np.ndarray) -> Gradient:
        signal = phasors(phase) * np.sqrt(tile.weight) if self.denoise else tile.interferogram
        return FrequencyEstimator(self.gradient, self.window).estimate(signal, tile.origin)

    def _flattened_steps(self, tile: Tile, phase: np.ndarray) -> tuple[Gradient, Gradient]:
        """Return the phase differences, moved by whole cycles to within π of the
        frequency, and that.

        Aliasing leaves residues. So farther than half a window from any, a large difference is
        taken for a true, sharp edge: it is kept, and stands for the frequency too.
        """
        dy, dx = wrapped_differences(phase)
        corners = _residue_corners((dy, dx), tile.weight > 0)
        if not corners.any():
            return (dy, dx), (dy, dx)
        near = dilate(corners, FrequencyEstimator(self.gradient, self.window).size // 2)
        fy, fx = self._frequency(tile, phase)
        fy, fx = np.where(near[1:], fy, dy), np.where(near[:, 1:], fx, dx)
        return (_nearest_cycle(dy, fy), _nearest_cycle(dx, fx)), (fy, fx)

    def _solution(self, unwrapped: np.ndarray, phase: np.ndarray, weight: np.ndarray) -> Solution:
        unwrapped = _with_data_offset(unwrapped.astype(np.float32), phase, weight)
        return Solution(_nearest_cycle(phase, unwrapped) if self._whole_cycles else unwrapped)


def residue_mask(steps: Gradient, valid: np.ndarray) -> np.ndarray:
    """Return the pixels at the corners of residues, closed (dilated, then eroded) by 2 pixels."""
    return ~dilate(~dilate(_residue_corners(steps, valid), 2), 2)


def _residue_corners(steps: Gradient, valid: np.ndarray) -> np.ndarray:
    charged = (np.abs(curl(*steps)) > np.pi) & whole_loops(valid)
    return ~whole_loops(~np.pad(charged, 1))


def _nearest_cycle(wrapped: np.ndarray, target: np.ndarray) -> np.ndarray:
    return wrapped + TAU * np.rint((target - wrapped) / TAU)


def _with_data_offset(unwrapped: np.ndarray, wrapped: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Add to each region the weighted circular mean of `wrapped - unwrapped`: its free constant."""
    sine, cosine = (weight * part(wrapped - unwrapped) for part in (np.sin, np.cos))
    if weight.all():
        return unwrapped + np.arctan2(sine.sum(), cosine.sum())
    region = ndimage.label(weight > 0, output=np.intp)[0]
    sine, cosine = (np.bincount(region.ravel(), part.ravel()) for part in (sine, cosine))
    return unwrapped + np.arctan2(sine, cosine).astype(np.float32)[region]
