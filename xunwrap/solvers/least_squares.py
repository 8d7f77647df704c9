"""Least-squares unwrapping: estimate the gradient, then integrate it."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy import ndimage

from xunwrap.estimate.frequency import FrequencyEstimator, Method
from xunwrap.estimate.residues import (
    TAU,
    Gradient,
    curl,
    edge_ends,
    phasors,
    whole_loops,
    wrapped_differences,
)
from xunwrap.estimate.windows import dilate
from xunwrap.solvers.multigrid import integrate
from xunwrap.solvers.poisson import integrate_unweighted
from xunwrap.solvers.protocol import Guide, Solution, Tile
from xunwrap.solvers.reweighting import Edges, integrate_reweighted

Integration = Literal["reweighted", "weighted", "dct"]

_WEAK = 1e-3
_PIN = 1e6
# Stands for the paper's zero, so that what lies inside a ring of residues is still held in place.
_AT_RESIDUES = np.float32(0.01)


@dataclass(frozen=True)
class LeastSquares:
    """The options are those of `Dataset.unwrap.multigrid`, which documents them."""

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
        """Unwrap the tile with free borders."""
        valid = tile.interferogram != 0
        phase = self._phase(tile)
        edges = self._edges(tile, phase, valid)
        if self.integration == "dct":
            steps = (np.where(w > 0, d, 0) for d, w in zip(edges.steps, edges.weights))
            unwrapped = integrate_unweighted(*steps)
        elif self.integration == "weighted":
            unwrapped = integrate(*edges.steps, *edges.weights, tolerance=0.01)
        else:
            unwrapped = integrate_reweighted(edges, valid)
        return self._solution(_aligned(unwrapped, phase, tile.quality, valid), phase, valid)

    def steer(self, tile: Tile, free: Solution, guide: Guide) -> Solution:
        """Unwrap the tile again, with the guide's pixels pinned."""
        valid = tile.interferogram != 0
        phase = np.where(valid, self._phase(tile), guide.phase)
        known = valid | guide.pinned
        edges = self._edges(tile, phase, known)
        pins = _nearest_cycle(phase, guide.phase)
        if self.integration == "reweighted":
            unwrapped = integrate_reweighted(edges, known, np.where(guide.pinned, pins, np.nan))
        else:
            weights = [w > 0 if self.integration == "dct" else w for w in edges.weights]
            unwrapped = integrate(
                *edges.steps,
                *weights,
                start=guide.phase,
                anchor=pins,
                anchor_weight=_PIN * guide.pinned,
                tolerance=0.01,
            )
        return self._solution(unwrapped, phase, valid)

    def _phase(self, tile: Tile) -> np.ndarray:
        return tile.denoised if self.denoise else np.angle(tile.interferogram)

    def _edges(self, tile: Tile, phase: np.ndarray, known: np.ndarray) -> Edges:
        """The steps to integrate between the `known` pixels, and their weights."""
        trust = np.maximum(tile.quality**2, _WEAK, dtype=np.float32) * known
        if self.remainder:
            steps, expected = self._flattened_steps(tile, phase)
            trust[residue_mask(steps, tile.interferogram != 0)] *= _AT_RESIDUES
        else:
            steps = expected = self._frequency(tile, phase)
        wy, wx = (np.minimum(start, end) for start, end in edge_ends(trust))
        return Edges(steps, expected, (wy, wx))

    def _frequency(self, tile: Tile, phase: np.ndarray) -> Gradient:
        signal = phasors(phase) * tile.quality if self.denoise else tile.interferogram
        return FrequencyEstimator(self.gradient, self.window).estimate(signal, tile.origin)

    def _flattened_steps(self, tile: Tile, phase: np.ndarray) -> tuple[Gradient, Gradient]:
        """Each step within π of the local frequency, and that frequency.

        Aliasing leaves residues, so a steep step far from any is a sharp edge, and is kept.
        """
        dy, dx = wrapped_differences(phase)
        corners = _residue_corners((dy, dx), tile.interferogram != 0)
        if not corners.any():
            return (dy, dx), (dy, dx)
        near = dilate(corners, FrequencyEstimator(self.gradient, self.window).size // 2)
        fy, fx = self._frequency(tile, phase)
        fy, fx = np.where(near[1:], fy, dy), np.where(near[:, 1:], fx, dx)
        return (_nearest_cycle(dy, fy), _nearest_cycle(dx, fx)), (fy, fx)

    def _solution(self, unwrapped: np.ndarray, phase: np.ndarray, valid: np.ndarray) -> Solution:
        if self.integration == "reweighted" and self.remainder:
            unwrapped = _nearest_cycle(phase, unwrapped)
        return Solution(np.where(valid, unwrapped, np.nan).astype(np.float32))


def residue_mask(steps: Gradient, valid: np.ndarray) -> np.ndarray:
    """The corners of the residues, dilated and then eroded, which joins those that lie close."""
    return ~dilate(~dilate(_residue_corners(steps, valid), 2), 2)


def _residue_corners(steps: Gradient, valid: np.ndarray) -> np.ndarray:
    charged = (np.abs(curl(*steps)) > np.pi) & whole_loops(valid)
    return ~whole_loops(~np.pad(charged, 1))


def _nearest_cycle(wrapped: np.ndarray, target: np.ndarray) -> np.ndarray:
    return wrapped + TAU * np.rint((target - wrapped) / TAU)


def _aligned(
    unwrapped: np.ndarray, wrapped: np.ndarray, weight: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """Set the free constant of each region, so that on average it wraps to the data."""
    misfit = phasors(wrapped - unwrapped) * (weight + np.float32(_WEAK))
    if valid.all():
        return unwrapped + np.angle(misfit.sum())
    region = ndimage.label(valid)[0]
    sine, cosine = (
        np.bincount(region.ravel(), part.ravel()) for part in (misfit.imag, misfit.real)
    )
    return unwrapped + np.arctan2(sine, cosine).astype(np.float32)[region]
