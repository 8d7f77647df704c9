"""Step 1: unwrap each tile with free borders, and report it on the coarse grid."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xunwrap.estimate.denoise import denoise
from xunwrap.estimate.looks import estimate_looks
from xunwrap.estimate.noise import Noise, measure_image, measure_noise
from xunwrap.estimate.phasor import clean_layers
from xunwrap.estimate.reliability import bends
from xunwrap.kernels.pointwise import TAU, f32
from xunwrap.kernels.regions import label_regions
from xunwrap.kernels.resample import interpolate
from xunwrap.pipeline import nodes as planes
from xunwrap.pipeline.bridging import bridge
from xunwrap.pipeline.geometry import FINEST_STEP, TileWindow
from xunwrap.pipeline.settings import Settings
from xunwrap.solvers.protocol import Solution, Tile


@dataclass(frozen=True)
class Prepared:
    """One window's input, cleaned and denoised."""

    tile: Tile
    wrapped: np.ndarray
    """The input's own phase less the prior, which no filter has touched."""
    valid: np.ndarray
    assurance: np.ndarray
    prior: np.ndarray | None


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
        layers = given.valid, regions, weight, bend
        if bridged := step > FINEST_STEP and count > 1:
            phase = _bridged(phase, regions, *planes.sample_nodes(phase, *layers, FINEST_STEP))
            solution = replace(solution, phase=phase)
        nodes, homes = planes.sample_nodes(phase, *layers, step)
        if bridged:
            planes.trust_bridges(nodes)
        return cls(given, solution, bend, regions, count, nodes, homes)

    def __sizeof__(self) -> int:
        """What dask counts against a worker's memory."""
        return 50 * self.bends.size


def _bridged(
    phase: np.ndarray, regions: np.ndarray, nodes: np.ndarray, homes: np.ndarray
) -> np.ndarray:
    """Put a tile's regions on one surface, as a very large image's grid misses narrow gaps."""
    if not homes.any():
        return phase
    shifts = nodes[[planes.ROW_SHIFT, planes.COLUMN_SHIFT]] / FINEST_STEP
    level, surface = bridge(
        nodes[planes.PHASE].astype(float), homes, shifts, planes.trust(nodes), True
    )
    cycles = np.full(regions.max() + 1, np.nan)
    cycles[homes] = np.rint((level - nodes[planes.PHASE]) / TAU)
    cycles[0] = 0
    if np.isnan(cycles).any():
        surface = interpolate(
            surface.astype(f32), *(np.arange(n) / FINEST_STEP for n in phase.shape)
        )
        fill_shifts(cycles, regions, surface - phase, True)
    return phase + (TAU * cycles).astype(f32)[regions]


def fill_shifts(shifts: np.ndarray, regions: np.ndarray, distance: np.ndarray, snap: bool) -> None:
    """Replace each NaN among the regions' `shifts` by its mean `distance`, in cycles."""
    rest = np.isnan(shifts)
    pixels = rest[regions]
    totals, sizes = (
        np.bincount(regions[pixels], v, rest.size)[rest] for v in (distance[pixels], None)
    )
    shifts[rest] = np.rint(totals / sizes / TAU) if snap else totals / sizes / TAU


def image_noise(samples: Sequence[Mapping[str, np.ndarray]]) -> Noise | None:
    """Measure the noise once for all tiles, from windows that are spread over the image."""
    noise = measure_noise(samples)
    if noise and noise.smoothed and not {"coherence", "mask"} & set(samples[0]):
        warnings.warn(
            "the phase looks filtered, and a filter makes water as smooth as land, so water may "
            "be labelled as reliable; give the coherence, or a mask of the water",
            stacklevel=1,
        )
    return noise


def solve_window(
    settings: Settings, window: TileWindow, images: Mapping[str, np.ndarray], noise: Noise | None
) -> Solved | None:
    """Denoise and unwrap one window; `None` if it has no data.

    If the samples of the whole image have missed its data, the tile measures its own `noise`.
    """
    raw = layers = clean_layers(**images)
    if not raw.valid.any():
        return None
    if settings.filter is not None:
        layers = clean_layers(
            settings.filter.apply(raw.interferogram, window.origin), raw.coherence
        )
    denoised = denoise(layers, noise or measure_image(images))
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
    given = Prepared(tile, raw.phase, raw.valid, denoised.assurance, images.get("prior"))
    return Solved.of(given, settings.solver.solve(tile), window.step)


def report(window: TileWindow, solved: Solved | None) -> np.ndarray:
    """The tile's own nodes."""
    own = window.core_nodes()
    if solved is None:
        return planes.empty_nodes(tuple(nodes.stop - nodes.start for nodes in own))
    return solved.nodes[:, *own].copy()
