"""Step 3: put each tile on the coarse phase's cycles, solving it again where the two disagree."""

from typing import Any

import numpy as np

from xunwrap.estimate.reliability import Evidence, assess
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import TAU, cycles, f32
from xunwrap.kernels.resample import interpolate
from xunwrap.pipeline import nodes as planes
from xunwrap.pipeline.coarse import AT_NODES, ON_GRID
from xunwrap.pipeline.components import TileLabels
from xunwrap.pipeline.geometry import TileWindow
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.survey import Solved
from xunwrap.solvers.protocol import Guide, Steerable

_HALO_VOTE = 0.01
# A few nodes in noise that disagree, weighed by their quality, are not worth a second solve.
_LEAST_SAY, _MOST_DISSENT = 0.15, 0.6
_AGREEMENT = 0.02  # cycles; only a result that is not snapped can be off by less than 1


def finish_window(
    settings: Settings, window: TileWindow, solved: Solved | None, coarse: np.ndarray
) -> dict[str, Any]:
    """The tile's part of each variable, with its own labels in place of the components."""
    core = window.core()
    if solved is None:
        blank = np.full(window.core_shape, np.nan, f32)
        fixed = {"conncomp": TileLabels.none(blank.shape), "reliability": np.zeros_like(blank)}
        return {name: blank.copy() for name in settings.variables} | fixed

    targets = coarse[AT_NODES][window.nodes]
    surface = _surface(coarse[ON_GRID], window)
    shifts, agrees = _region_shifts(solved, targets, window, settings.snap)
    if not agrees and isinstance(settings.solver, Steerable):
        guide = Guide(surface, _pins(solved, surface, targets, window))
        solution = settings.solver.steer(solved.input.tile, solved.solution, guide)
        solved = Solved.of(solved.input, solution, window.step)
        shifts, _ = _region_shifts(solved, targets, window, settings.snap)
    _shift_the_rest(shifts, solved, surface, settings.snap)

    smooth, snapped = np.empty((2, *surface.shape), f32)
    layers = solved.solution.phase, solved.regions, solved.input.wrapped, solved.input.valid
    _compose(*layers, shifts.astype(f32), surface, smooth, snapped)
    reached = np.isfinite(smooth)
    chance, trusted = assess(
        Evidence.of(snapped - smooth, solved.bends, solved.input.assurance, reached)
    )
    reached &= solved.regions > 0
    if solved.solution.quality is not None:
        reached &= solved.solution.quality > 0
    np.copyto(chance, 0, where=~reached)
    beyond = window.core(beyond=1)
    images = {
        "unwrapped_phase": snapped if settings.snap else smooth,
        "reliability": chance,
        "filtered_phase": smooth,
    }
    if settings.extras:
        images["coarse_phase"] = np.where(solved.input.valid, surface, f32(np.nan))
    labels = TileLabels.of((trusted & reached)[beyond], smooth[beyond], window.core_shape)
    return {name: images[name][core].copy() for name in settings.variables if name in images} | {
        "conncomp": labels
    }


def _surface(grid: np.ndarray, window: TileWindow) -> np.ndarray:
    """The coarse phase at every pixel of the window."""
    around = grid[tuple(slice(nodes.start, nodes.stop + 1) for nodes in window.nodes)]
    rows, columns = (np.arange(span.high - span.low) / window.step for span in window.spans)
    return interpolate(around, rows, columns)


def _region_shifts(
    solved: Solved, targets: np.ndarray, window: TileWindow, snap: bool
) -> tuple[np.ndarray, bool]:
    """The cycles that most of each region's nodes ask for, and whether the tile's own agree.

    A region without nodes gets NaN.
    """
    votes = (targets - solved.nodes[planes.PHASE]) / TAU
    votes = np.rint(votes) if snap else votes
    near = np.zeros(votes.shape, bool)
    near[window.core_nodes(margin=1)] = True
    cast = np.isfinite(votes)
    homes, votes, near = solved.homes[cast], votes[cast], near[cast]
    quality = solved.input.assurance[:: window.step, :: window.step][cast]
    # The weighted median of each region: sort by region and vote, and walk to half its weight.
    order = np.lexsort((votes, homes))
    weights = np.where(near, 1, _HALO_VOTE)[order]
    totals = np.bincount(homes[order], weights, solved.region_count + 1)
    middles = np.searchsorted(np.cumsum(weights), (np.cumsum(totals) - totals / 2)[totals > 0])
    shifts = np.full(totals.size, np.nan)
    shifts[totals > 0] = votes[order][middles]
    dissent = near & (np.abs(votes - shifts[homes]) > _AGREEMENT)
    return shifts, bool(np.maximum(quality[dissent], _LEAST_SAY).sum() < _MOST_DISSENT)


def _shift_the_rest(shifts: np.ndarray, solved: Solved, surface: np.ndarray, snap: bool) -> None:
    """Bring the regions that are too small to have a node nearest to the interpolated phase."""
    rest = np.isnan(shifts)
    rest[0] = False
    if rest.any():
        pixels = rest[solved.regions]
        regions, distance = solved.regions[pixels], surface[pixels] - solved.solution.phase[pixels]
        totals, sizes = (
            np.bincount(regions, values, rest.size)[rest] for values in (distance, None)
        )
        shifts[rest] = np.rint(totals / sizes / TAU) if snap else totals / sizes / TAU


def _pins(
    solved: Solved, surface: np.ndarray, targets: np.ndarray, window: TileWindow
) -> np.ndarray:
    """The nodes on the ring where the coarse phase fits the data. The image's border stays free.

    Only nodes are pinned: between them a fault may cross where it likes.
    """
    ring = np.zeros(surface.shape, bool)
    for axis, (span, size) in enumerate(zip(window.spans, window.image_shape)):
        ring.swapaxes(0, axis)[0] |= span.low > 0
        ring.swapaxes(0, axis)[-1] |= span.high < size
    at_nodes = np.s_[:: window.step, :: window.step]
    fits = np.cos(surface[at_nodes] - solved.input.tile.denoised[at_nodes]) > 0
    pinned = np.zeros_like(ring)
    pinned[at_nodes] = ring[at_nodes] & np.isfinite(targets) & fits & (solved.regions[at_nodes] > 0)
    return pinned


@kernel
def _compose(
    phase: np.ndarray,
    regions: np.ndarray,
    wrapped: np.ndarray,
    valid: np.ndarray,
    shifts: np.ndarray,
    surface: np.ndarray,
    smooth: np.ndarray,
    snapped: np.ndarray,
) -> None:
    """Shift each region, fill the gaps with the coarse phase, and put the raw phase nearest."""
    for y in range(phase.shape[0]):
        for x in range(phase.shape[1]):
            smooth[y, x] = shifts[np.uintp(regions[y, x])]
        for x in range(phase.shape[1]):
            value = phase[y, x] + TAU * smooth[y, x] if regions[y, x] else surface[y, x]
            value = value if valid[y, x] & (phase[y, x] == phase[y, x]) else f32(np.nan)
            smooth[y, x] = value
            snapped[y, x] = wrapped[y, x] + np.float64(2 * np.pi) * cycles(value - wrapped[y, x])
