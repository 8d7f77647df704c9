"""Step 1: unwrap each tile on its own, with free borders, and sample it on the coarse grid."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from xunwrap.estimate.denoise import denoise
from xunwrap.estimate.filters import Goldstein
from xunwrap.estimate.looks import estimate_looks
from xunwrap.estimate.noise import Noise, measure_image, measure_noise
from xunwrap.estimate.phasor import clean_layers
from xunwrap.estimate.reliability import phase_curvature
from xunwrap.estimate.seams import seam_pixels, unmended
from xunwrap.kernels.pointwise import TAU, f32
from xunwrap.kernels.regions import label_regions
from xunwrap.kernels.resample import interpolate
from xunwrap.kernels.windows import dilate
from xunwrap.pipeline import nodes as planes
from xunwrap.pipeline.bridging import bridge
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.tiling import FINEST_STEP, TileWindow
from xunwrap.solvers.protocol import Solution, Tile

# A judgement: many cycles along a fault's trace cost less than one elsewhere. 0 would make a gap.
_TRACE_WEIGHT = f32(0.002)
# Interpolated phase is filtered, with almost no say for its seams. The filter alone loses fringes
# on a grid that is shifted by half a pixel.
_SEAM_FILTER, _SEAM_WEIGHT = Goldstein(0.8), f32(1e-3)


@dataclass(frozen=True)
class TileInput:
    """What step 3 needs of a window's input, as images."""

    wrapped: np.ndarray
    """The unfiltered input phase minus the prior, wrapped, in radians."""
    valid: np.ndarray
    label_quality: np.ndarray
    prior: np.ndarray | None


@dataclass(frozen=True)
class UnwrappedTile:
    """A window's unwrapped phase, in which each region still has an arbitrary offset.

    This is all that step 3 needs of a tile that agrees with the coarse phase: 18 bytes a pixel.
    """

    input: TileInput
    phase: np.ndarray
    """The solver's unwrapped radians."""
    quality: np.ndarray | None
    """The solver's own quality, if it gives one."""
    curvature: np.ndarray
    regions: np.ndarray
    """The label of each pixel's region, from 1; 0 in the gaps."""
    region_count: int
    nodes: np.ndarray
    """(plane, row, column), as the module `nodes` describes."""
    node_regions: np.ndarray

    def without(self, pixels: np.ndarray) -> Self:
        """Make a gap of these pixels, in a tile whose nodes are `FINEST_STEP` apart.

        The weights of the nodes' edges are lost, which only step 2 needs.
        """
        inside = (self.regions > 0) & ~pixels
        regions, count = label_regions(inside, self.phase)
        curvature = phase_curvature(self.phase, inside)
        layers = self.input.valid, regions, inside.astype(f32), curvature
        nodes, node_regions = planes.sample_nodes(self.phase, *layers, FINEST_STEP)
        changed = replace(self, curvature=curvature, regions=regions, region_count=count)
        return replace(changed, nodes=nodes, node_regions=node_regions)


@dataclass(frozen=True)
class SolvedTile(UnwrappedTile):
    """An unwrapped tile that also keeps the solver's input and output, to be solved again."""

    tile: Tile
    solution: Solution

    @classmethod
    def of(cls, given: TileInput, tile: Tile, solution: Solution, step: int) -> Self:
        """Find the regions and the nodes of a solution."""
        phase, weight = solution.phase, tile.weight
        inside = (weight > 0) & np.isfinite(phase)
        regions, count = label_regions(inside, phase)
        curvature = phase_curvature(phase, inside)
        layers = given.valid, regions, weight, curvature
        if bridged := step > FINEST_STEP and count > 1:
            phase = _bridged(phase, regions, *planes.sample_nodes(phase, *layers, FINEST_STEP))
            solution = replace(solution, phase=phase)
        nodes, node_regions = planes.sample_nodes(phase, *layers, step)
        if bridged:
            planes.fill_bridged_steps(nodes)
        found = phase, solution.quality, curvature, regions, count, nodes, node_regions
        return cls(given, *found, tile, solution)

    def lean(self) -> UnwrappedTile:
        """Return the tile without the arrays that only a second solve needs."""
        kept = UnwrappedTile(*(getattr(self, field.name) for field in fields(UnwrappedTile)))
        return replace(kept, regions=self.regions.astype(np.min_scalar_type(self.region_count)))

    def __sizeof__(self) -> int:
        """Return the bytes that dask counts against a worker's memory."""
        return 50 * self.curvature.size


def _bridged(
    phase: np.ndarray, regions: np.ndarray, nodes: np.ndarray, node_regions: np.ndarray
) -> np.ndarray:
    """Fix the offsets between a tile's regions, from `nodes` at the finest spacing.

    A very large image has a wider coarse grid, on which step 2 would miss narrow gaps.
    """
    if not node_regions.any():
        return phase
    shifts = nodes[[planes.ROW_SHIFT, planes.COLUMN_SHIFT]] / FINEST_STEP
    level, surface = bridge(
        nodes[planes.PHASE].astype(float), node_regions, shifts, planes.edge_weights(nodes), True
    )
    cycles = np.full(regions.max() + 1, np.nan)
    cycles[node_regions] = np.rint((level - nodes[planes.PHASE]) / TAU)
    cycles[0] = 0
    if np.isnan(cycles).any():
        rows, columns = (np.arange(n) / FINEST_STEP for n in phase.shape)
        surface = interpolate(surface.astype(f32), rows, columns)
        fill_shifts(cycles, regions, surface - phase, True)
    return phase + (TAU * cycles).astype(f32)[regions]


def fill_shifts(shifts: np.ndarray, regions: np.ndarray, distance: np.ndarray, snap: bool) -> None:
    """Replace each NaN in `shifts`, (region,) in cycles, by the region's mean `distance` / 2π."""
    rest = np.isnan(shifts)
    pixels = rest[regions]
    totals, sizes = (
        np.bincount(regions[pixels], v, rest.size)[rest] for v in (distance[pixels], None)
    )
    shifts[rest] = np.rint(totals / sizes / TAU) if snap else totals / sizes / TAU


def image_noise(samples: Sequence[Mapping[str, np.ndarray]]) -> Noise | None:
    """Measure the noise once for all tiles, from windows that are spread over the image."""
    noise = measure_noise(map(_observed, samples))
    if noise and noise.seam is not None:
        warnings.warn(
            "the wrapped phase seems to have been interpolated as plain numbers, which leaves a "
            "seam along each fringe. It is filtered to mend them, but in noisy phase fringes can "
            "still be lost; regrid the complex interferogram instead, or by nearest neighbour",
            stacklevel=1,
        )
    elif noise and noise.smoothed and not {"coherence", "mask"} & set(samples[0]):
        warnings.warn(
            "the phase looks filtered, and a filter makes water as smooth as land, so water may "
            "be labelled as reliable; give the coherence, or a mask of the water",
            stacklevel=1,
        )
    return noise


def solve_window(
    settings: Settings, window: TileWindow, images: Mapping[str, np.ndarray], noise: Noise | None
) -> SolvedTile | None:
    """Denoise and unwrap one window; `None` if it has no data.

    If the samples of the whole image have missed its data, the tile measures its own `noise`.
    """
    trace, images = images.get("fault_trace"), _observed(images)
    raw = layers = clean_layers(**images)
    if not raw.valid.any():
        return None
    noise, signal, smoother = noise or measure_image(images), raw.interferogram, settings.filter
    if noise.seam is not None:
        seam = seam_pixels(raw.phase, raw.valid, noise.seam)
        signal, smoother = np.where(seam, _SEAM_WEIGHT * signal, signal), smoother or _SEAM_FILTER
    if smoother is not None:
        layers = clean_layers(smoother.apply(signal, window.origin), raw.coherence)
    denoised = denoise(layers, noise)
    if noise.seam is not None:
        is_sound = ~unmended(denoised.phase, seam, noise.seam)
        denoised = denoised._replace(label_quality=denoised.label_quality * is_sound)
    coherence = denoised.quality if raw.coherence is None else raw.coherence
    tile = Tile(
        interferogram=layers.interferogram,
        coherence=coherence,
        nlooks=settings.nlooks or estimate_looks(coherence, denoised.quality),
        denoised=denoised.phase,
        quality=denoised.quality,
        weight=denoised.weight if trace is None else _cheap_along_trace(denoised.weight, trace),
        origin=window.origin,
        image_shape=window.image_shape,
    )
    # Only contiguous arrays can be spilled, and a view would keep its neighbours' pixels too.
    prior = np.ascontiguousarray(images["prior"]) if "prior" in images else None
    given = TileInput(raw.phase, raw.valid, denoised.label_quality, prior)
    return SolvedTile.of(given, tile, settings.solver.solve(tile), window.step)


def _observed(images: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: image for name, image in images.items() if name != "fault_trace"}


def _cheap_along_trace(weight: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """Make cuts nearly free along a fault's trace and a pixel to either side."""
    return np.where(dilate(trace > 0, 1), weight * _TRACE_WEIGHT, weight)


def own_nodes(window: TileWindow, solved: SolvedTile | None) -> np.ndarray:
    """Return the nodes of the tile's core, which go to the coarse solve."""
    own = window.core_nodes()
    if solved is None:
        return planes.empty_nodes(tuple(nodes.stop - nodes.start for nodes in own))
    return solved.nodes[:, *own].copy()
