"""Step 1: unwrap each tile with free borders, and report it on the coarse grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from xunwrap.estimate.denoise import denoise
from xunwrap.estimate.looks import estimate_looks
from xunwrap.estimate.phasor import clean_layers
from xunwrap.estimate.reliability import bends
from xunwrap.kernels.regions import label_regions
from xunwrap.pipeline.geometry import TileWindow
from xunwrap.pipeline.nodes import empty_nodes, sample_nodes
from xunwrap.pipeline.settings import Settings
from xunwrap.solvers.protocol import Solution, Tile


@dataclass(frozen=True)
class Prepared:
    """One window's input, cleaned and denoised."""

    tile: Tile
    wrapped: np.ndarray
    """The input's own phase, which no filter has touched."""
    valid: np.ndarray
    assurance: np.ndarray


@dataclass(frozen=True)
class Solved:
    """A solver's answer for one window, before it has been put on the image's cycles."""

    input: Prepared
    solution: Solution
    bends: np.ndarray
    regions: np.ndarray
    """Labels of the parts that gaps cut off from each other; 0 in the gaps."""
    region_count: int
    nodes: np.ndarray
    homes: np.ndarray
    """The region of each node."""

    @classmethod
    def of(cls, given: Prepared, solution: Solution, step: int) -> Self:
        """Find the regions and the nodes of a solution."""
        phase, weight = solution.phase, given.tile.weight
        inside = (weight > 0) & np.isfinite(phase)
        regions, count = label_regions(inside, phase)
        bend = bends(phase, inside)
        nodes = sample_nodes(phase, given.valid, regions, weight * (1 - bend), step)
        return cls(given, solution, bend, regions, count, *nodes)

    def __sizeof__(self) -> int:
        """What dask counts against a worker's memory."""
        return 50 * self.bends.size


def solve_window(
    settings: Settings, window: TileWindow, images: Mapping[str, np.ndarray]
) -> Solved | None:
    """Denoise and unwrap one window; `None` if it has no data."""
    raw = layers = clean_layers(**images)
    if not raw.valid.any():
        return None
    if settings.filter is not None:
        layers = clean_layers(
            settings.filter.apply(raw.interferogram, window.origin), raw.coherence
        )
    denoised = denoise(layers)
    coherence = denoised.quality if raw.coherence is None else raw.coherence
    tile = Tile(
        interferogram=layers.interferogram,
        coherence=coherence,
        nlooks=settings.nlooks or estimate_looks(coherence, denoised.quality),
        denoised=denoised.phase,
        quality=denoised.quality,
        weight=denoised.weight,
        origin=window.origin,
        image_shape=window.image_shape,
    )
    given = Prepared(tile, raw.phase, raw.valid, denoised.assurance)
    return Solved.of(given, settings.solver.solve(tile), window.step)


def report(window: TileWindow, solved: Solved | None) -> np.ndarray:
    """The tile's own nodes."""
    own = window.core_nodes()
    if solved is None:
        return empty_nodes(tuple(nodes.stop - nodes.start for nodes in own))
    return solved.nodes[:, *own].copy()
