"""Step 3: put each tile on the coarse phase's cycles, solving it again where the two disagree."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from xunwrap.estimate.reliability import Evidence, assess
from xunwrap.estimate.residues import beside_steps, edge_ends
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import TAU, cycles, f32
from xunwrap.kernels.resample import interpolate
from xunwrap.kernels.smooth import box
from xunwrap.kernels.windows import dilate
from xunwrap.pipeline import nodes as planes
from xunwrap.pipeline.coarse import AT_NODES, LINK, ON_GRID, RUPTURE, SUSPECT
from xunwrap.pipeline.components import TileLabels, with_holes
from xunwrap.pipeline.crossings import SUSPECT_RELIABILITY
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.survey import SolvedTile, UnwrappedTile, fill_shifts
from xunwrap.pipeline.tiling import FINEST_STEP, TileWindow
from xunwrap.solvers.protocol import Guide, Steerable

# The vote of a node in the overlap. Any small value only decides regions that miss the core.
_OVERLAP_WEIGHT = 0.01
# Above this median curvature the ground is rough relief, and new cuts get no discount. Lower adds
# errors on `rupture`; higher would discount chance cuts in aliased relief.
_ROUGH = 0.05
# A tile is solved again once the qualities of its disagreeing nodes, each at least the first value,
# sum to the second. A lower sum costs time, and a higher one unlabels land of `river/bilinear`.
_LEAST_NODE_QUALITY, _MOST_DISAGREEMENT = 0.15, 0.6
_WHOLE_SIDE = 100  # that sum for a side of a rupture; less would pin the image's border in noise
# Labels are parted where the interpolated mask of the nodes beside a fault exceeds this. Higher
# leaves slivers of the other side in a component, and lower unlabels more land.
_BAND = 0.7
_ABRUPT = 0.25  # the curvature that tells a cut from a steep slope: a change of 2.4 radians
_AGREEMENT = 0.02  # cycles; only a result that is not snapped can be off by less than 1


def finish_window(
    settings: Settings,
    window: TileWindow,
    solved: UnwrappedTile | None,
    coarse: np.ndarray,
    solve_again: Callable[[], SolvedTile] | None = None,
) -> dict[str, Any]:
    """Return the core's part of each result variable.

    `conncomp` is a `TileLabels`, still to be merged.

    `coarse` is the result of `solve_coarse`. If `solved` is not a `SolvedTile` and disagrees with
    it, `solve_again` is called for one.
    """
    core = window.core()
    if solved is None:
        blank = np.full(window.core_shape, np.nan, f32)
        fixed = {"conncomp": TileLabels.none(blank.shape), "reliability": np.zeros_like(blank)}
        fixed |= {"cuts": np.zeros(blank.shape, np.uint8)} if settings.extras else {}
        return {name: blank.copy() for name in settings.variables} | fixed

    targets = coarse[AT_NODES][window.nodes]
    surface = _surface(coarse[ON_GRID], window)
    shifts, disagreement = _region_shifts(solved, targets, window, settings.snap)
    if disagreement >= _MOST_DISAGREEMENT and solve_again and window.step == FINEST_STEP:
        # Splitting at weak links mostly suffices, and a spilled tile has all that this needs.
        split = solved.without(_weak_links(coarse, window))
        if (found := _region_shifts(split, targets, window, settings.snap))[1] < _MOST_DISAGREEMENT:
            solved, (shifts, disagreement) = split, found
    if disagreement >= _MOST_DISAGREEMENT:
        solved = solve_again() if solve_again else solved
        assert isinstance(solved, SolvedTile)
        solved = _steered(settings, window, solved, coarse, surface)
        shifts, _ = _region_shifts(solved, targets, window, settings.snap)
    _shift_small_regions(shifts, solved, surface, window, settings.snap)

    given = solved.input
    smooth, snapped = np.empty((2, *surface.shape), f32)
    layers = solved.phase, solved.regions.astype(np.int32, copy=False), given.wrapped, given.valid
    _compose(*layers, shifts.astype(f32), surface, smooth, snapped)
    chance, trusted = assess(
        Evidence.of(snapped - smooth, solved.curvature, given.label_quality, np.isfinite(snapped))
    )
    reached = solved.regions > 0
    if solved.quality is not None:
        reached &= solved.quality > 0
    parted = np.zeros_like(reached)
    if (barrier := coarse[RUPTURE : LINK + 1, *window.nodes].max(axis=0)).any():
        parted = interpolate(barrier, *_in_nodes(window)) > _BAND
        reached &= ~parted
    np.copyto(chance, 0, where=~(reached & np.isfinite(snapped)))
    if (suspect := coarse[SUSPECT][window.nodes] > 0).any():
        chance[_nearest(suspect, window)] *= SUSPECT_RELIABILITY
    beyond = window.core(beyond=1)
    joined = with_holes(trusted & reached & given.valid, given.valid, reached, smooth)
    labels = TileLabels.of(joined[beyond], smooth[beyond], given.valid[core])

    def image(name: str) -> np.ndarray:
        if name == "reliability":
            return chance[core].copy()
        if name == "cuts":
            is_cut = beside_steps(smooth) & (solved.curvature > _ABRUPT)
            return (np.where(is_cut, 1, parted * np.uint8(2)) * given.valid)[core]
        if name == "unwrapped_phase" and settings.snap:
            phase = snapped[core].copy()
        else:
            phase = (surface if name == "coarse_phase" else smooth)[core]
            phase = np.where(given.valid[core], phase, f32(np.nan))
        return phase if given.prior is None else phase + given.prior[core].astype(f32)

    return {name: labels if name == "conncomp" else image(name) for name in settings.variables}


def _steered(
    settings: Settings,
    window: TileWindow,
    solved: SolvedTile,
    coarse: np.ndarray,
    surface: np.ndarray,
) -> SolvedTile:
    """Split the tile at weak links. If it still disagrees, solve it with its border constrained."""
    targets, given, tile = coarse[AT_NODES][window.nodes], solved.input, solved.tile
    if (links := _weak_links(coarse, window)).any():
        tile = replace(tile, weight=tile.weight * ~links)
        solved = SolvedTile.of(given, tile, solved.solution, window.step)
        if _region_shifts(solved, targets, window, settings.snap)[1] < _MOST_DISAGREEMENT:
            return solved
    if not isinstance(settings.solver, Steerable):
        return solved
    cuts = _new_cuts(solved, targets, window)
    # A cut from a rupture's tip to the image's border can stay the cheaper, unless that is pinned.
    for whole_ring in (False, True)[: 1 + cuts.any()]:
        guide = Guide(surface, _pins(solved, surface, targets, window, whole_ring), cuts)
        solution = settings.solver.steer(tile, solved.solution, guide)
        steered = SolvedTile.of(given, tile, solution, window.step)
        if _region_shifts(steered, targets, window, settings.snap)[1] < _WHOLE_SIDE:
            break
    return steered


def _weak_links(coarse: np.ndarray, window: TileWindow) -> np.ndarray:
    """Return the pixels of the window around the weak links that the coarse solve has severed."""
    return _nearest(dilate(coarse[LINK][window.nodes] > 0, 1), window)


def _surface(grid: np.ndarray, window: TileWindow) -> np.ndarray:
    """Return the coarse phase at every pixel of the window."""
    around = grid[tuple(slice(nodes.start, nodes.stop + 1) for nodes in window.nodes)]
    return interpolate(around, *_in_nodes(window))


def _in_nodes(window: TileWindow) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the window's rows and of its columns, counted in nodes."""
    rows, columns = (np.arange(span.high - span.low) / window.step for span in window.spans)
    return rows, columns


def _region_shifts(
    solved: UnwrappedTile, targets: np.ndarray, window: TileWindow, snap: bool
) -> tuple[np.ndarray, float]:
    """Return the cycles to add to each region, and how far the tile then disagrees with
    the coarse phase.

    Each node votes for (target − phase) / 2π, and a region takes the weighted median of its votes,
    or NaN if it has no nodes. The nodes in or beside the core that voted otherwise disagree.
    """
    votes = (targets - solved.nodes[planes.PHASE]) / TAU
    votes = np.rint(votes) if snap else votes
    near = np.zeros(votes.shape, bool)
    near[window.core_nodes(margin=1)] = True
    cast = np.isfinite(votes)
    node_regions, votes, near = solved.node_regions[cast], votes[cast], near[cast]
    quality = solved.input.label_quality[:: window.step, :: window.step][cast]
    # The weighted median of each region: sort by region and vote, and walk to half its weight.
    order = np.lexsort((votes, node_regions))
    weights = np.where(near, 1, _OVERLAP_WEIGHT)[order]
    totals = np.bincount(node_regions[order], weights, solved.region_count + 1)
    middles = np.searchsorted(np.cumsum(weights), (np.cumsum(totals) - totals / 2)[totals > 0])
    shifts = np.full(totals.size, np.nan)
    shifts[totals > 0] = votes[order][middles]
    disagree = near & (np.abs(votes - shifts[node_regions]) > _AGREEMENT)
    return shifts, float(np.maximum(quality[disagree], _LEAST_NODE_QUALITY).sum())


def _shift_small_regions(
    shifts: np.ndarray, solved: UnwrappedTile, surface: np.ndarray, window: TileWindow, snap: bool
) -> None:
    """Give each region without a node the shift that brings it nearest to the coarse `surface`.

    If the tile has bridged its own gaps, such a region takes the shift of the nearest node instead.
    """
    shifts[0] = 0
    if not np.isnan(shifts).any():
        return
    voters = (solved.node_regions > 0) & np.isfinite(shifts[solved.node_regions])
    if window.step > FINEST_STEP and voters.any():
        nearest = ndimage.distance_transform_cdt(~voters, "taxicab", False, True)
        distance = _nearest(TAU * shifts[solved.node_regions[tuple(nearest)]], window)
    else:
        distance = surface - solved.phase
    fill_shifts(shifts, solved.regions, distance, snap)


def _new_cuts(solved: SolvedTile, targets: np.ndarray, window: TileWindow) -> np.ndarray:
    """Return the pixels around the edges on which the coarse solve has changed a cut, and not to 0.

    In rough relief such edges are no rupture, but places where two tiles differ by chance.
    """
    shifts = np.rint((targets - solved.nodes[planes.PHASE]) / TAU)
    beside = np.zeros(shifts.shape, bool)
    steps, cuts = (planes.edges(solved.nodes, p) for p in (planes.STEP, planes.CUT_HEIGHT))
    for axis, (start, end) in enumerate(edge_ends(beside)):
        added = np.diff(shifts, axis=axis)
        new = (np.abs(added) > 0) & np.isfinite(steps[axis]) & (np.abs(cuts[axis] + added) > 0.5)
        start |= new
        end |= new
    curvature = box(solved.curvature, 9)[:: window.step, :: window.step]
    return _nearest(beside & (ndimage.median_filter(curvature, 7) < _ROUGH), window)


def _nearest(nodes: np.ndarray, window: TileWindow) -> np.ndarray:
    """Return, at each pixel of the window, the value of the nearest of its nodes."""
    rows, columns = ((places + 0.5).astype(int) for places in _in_nodes(window))
    return nodes.take(columns, 1, mode="clip").take(rows, 0, mode="clip")


def _pins(
    solved: SolvedTile, surface: np.ndarray, targets: np.ndarray, window: TileWindow, whole: bool
) -> np.ndarray:
    """Return the pixels of the window's outer ring that the second solve must put on the
    coarse phase.

    They lie a node apart, where that is within a quarter cycle of the wrapped data. Between them a
    fault may cross anywhere. The image's own border stays free, unless the `whole` ring is wanted.
    """
    ring = np.zeros(surface.shape, bool)
    for axis, (span, size) in enumerate(zip(window.spans, window.image_shape)):
        ring.swapaxes(0, axis)[0, :: window.step] |= whole or span.low > 0
        ring.swapaxes(0, axis)[-1, :: window.step] |= whole or span.high < size
    at = np.nonzero(ring)
    ring[at] = np.cos(surface[at] - solved.tile.denoised[at]) > 0
    ring[at] &= np.isfinite(targets[at[0] // window.step, at[1] // window.step])
    return ring & (solved.regions > 0)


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
    """Fill two images of unwrapped radians.

    `smooth` is the solver's phase plus each region's shift, and the coarse `surface` in the gaps.
    `snapped` is the raw phase `wrapped` plus the whole cycles that bring it nearest to `smooth`.
    """
    for y in range(phase.shape[0]):
        for x in range(phase.shape[1]):
            smooth[y, x] = shifts[np.uintp(regions[y, x])]
        for x in range(phase.shape[1]):
            value = phase[y, x] + TAU * smooth[y, x] if regions[y, x] else surface[y, x]
            smooth[y, x] = value = value if phase[y, x] == phase[y, x] else f32(np.nan)
            value = value if valid[y, x] else f32(np.nan)
            snapped[y, x] = wrapped[y, x] + np.float64(2 * np.pi) * cycles(value - wrapped[y, x])
