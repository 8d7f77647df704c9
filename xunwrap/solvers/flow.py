"""The default solver: minimum-cost flow (MCF) on the denoised phase. This module sets the costs.

For an edge between two pixels, let r be the phase difference minus the expected local slope,
wrapped to ±π. If r is Gaussian, adding or removing a cycle raises its negative log-likelihood in
proportion to (r ± 2π)² - r², that is to 1 ± r/π. The integer costs are

    1 + c (1 ± r/π),    c = (MAX_COST / 2 - 1) w / (1 + (ρ / ρ₀)²),

where w is the lower `Tile.weight` of the two pixels, ρ the mean of |r| over 5 x 5 pixels, and ρ₀ is
`_HALF_COST_MISFIT`. The form of c is a heuristic. An edge with w = 0 is absent.
"""

from dataclasses import dataclass

import numpy as np

from xunwrap.estimate.residues import charges
from xunwrap.estimate.slope import expected_slope
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import PI, TAU, cycles, f32, wrapped
from xunwrap.kernels.smooth import box
from xunwrap.solvers import mcf
from xunwrap.solvers.mcf import DOWN, GAP, MAX_COST, RIGHT
from xunwrap.solvers.protocol import CUT_DISCOUNT, Guide, Solution, Tile

_HALF_COST_MISFIT = f32(0.5)
"""Radians, and a judgement. Higher, cuts no longer prefer rough phase such as a fault's; lower,
ordinary noise outweighs the pixels' weights. `benchmarks.methods` scores the solver as a whole."""


@dataclass(frozen=True, kw_only=True)
class _SolutionWithNetwork(Solution):
    """A solution that keeps its network, in case the tile has to be solved again."""

    jumps: np.ndarray
    costs: np.ndarray


@dataclass(frozen=True)
class Flow:
    """Minimum-cost flow (MCF), the default solver.

    It puts the 2π discontinuities where the data are least reliable, and where the phase gradient
    departs most from the local fringe frequency.
    """

    def solve(self, tile: Tile) -> Solution:
        """Unwrap the tile with free borders."""
        has_residues = bool(charges(tile.denoised, tile.weight > 0).any())
        if not has_residues and tile.weight.min() > 0:
            phase = np.empty_like(tile.denoised)
            _sum_differences(tile.denoised, phase)
            return Solution(phase)
        jumps, costs = _build_network(tile, has_residues)
        kept = jumps.astype(np.int8)
        return _SolutionWithNetwork(_unwrap(tile, jumps, costs), jumps=kept, costs=costs)

    def steer(self, tile: Tile, free: Solution, guide: Guide) -> Solution:
        """Solve again with the pinned border pixels on the guide's cycles, and its cuts cheaper."""
        if isinstance(free, _SolutionWithNetwork):
            jumps, costs = free.jumps.astype(np.int32), free.costs.copy()
        else:
            jumps, costs = _build_network(tile, has_residues=False)
        inner = costs[..., :-1, :-1]
        np.copyto(inner, 1 + inner // CUT_DISCOUNT, where=(inner > 0) & guide.cuts)
        mcf.pin_border(jumps, costs, np.rint((guide.phase - tile.denoised) / TAU), guide.pinned)
        return Solution(_unwrap(tile, jumps, costs))


def _build_network(tile: Tile, has_residues: bool) -> tuple[np.ndarray, np.ndarray]:
    phase, weight = tile.denoised, tile.weight
    jumps, costs = mcf.empty_network(phase.shape)
    # Without residues the wrapped differences are taken as they are, however abruptly they change.
    for axis in (DOWN, RIGHT):
        misfit = expected_slope(phase, weight, axis) if has_residues else np.zeros_like(phase)
        magnitude = np.zeros_like(phase)
        _subtract_slope(phase, axis, misfit, magnitude)
        _fill_network(misfit, box(magnitude, 5), weight, axis, jumps, costs)
    return jumps, costs


def _unwrap(tile: Tile, jumps: np.ndarray, costs: np.ndarray) -> np.ndarray:
    mcf.remove_residues(jumps, costs)
    phase = np.multiply(mcf.integrate_jumps(jumps, costs)[0], TAU, dtype=f32)
    phase += tile.denoised
    return phase


@kernel
def _sum_differences(phase: np.ndarray, out: np.ndarray) -> None:
    """Unwrap the first row, and then every column. Without residues the path does not matter."""
    ambiguity = np.zeros(phase.shape[1], f32)
    for x in range(1, ambiguity.size):
        ambiguity[x] = ambiguity[x - 1] - cycles(phase[0, x] - phase[0, x - 1])
    for y in range(phase.shape[0]):
        here, above = phase[y], phase[max(y - 1, 0)]
        for x in range(ambiguity.size):
            ambiguity[x] -= cycles(here[x] - above[x])
            out[y, x] = here[x] + TAU * ambiguity[x]


@kernel
def _subtract_slope(phase: np.ndarray, axis: int, slope: np.ndarray, magnitude: np.ndarray) -> None:
    """Overwrite `slope` with phase difference minus slope, and fill `magnitude` with |r|."""
    for y in range(1 - axis, phase.shape[0]):
        starts, ends = phase[y - 1 + axis], phase[y, axis:]
        misfits, magnitudes = slope[y, axis:], magnitude[y, axis:]
        for x in range(ends.size):
            misfits[x] = ends[x] - starts[x] - misfits[x]
            magnitudes[x] = abs(wrapped(misfits[x]))


@kernel
def _fill_network(
    misfit: np.ndarray,
    roughness: np.ndarray,
    weight: np.ndarray,
    axis: int,
    jumps: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Write the costs along `axis`, and the jumps that wrap each misfit to r."""
    for y in range(1 - axis, weight.shape[0]):
        starts, ends = weight[y - 1 + axis], weight[y, axis:]
        misfits, roughnesses = misfit[y, axis:], roughness[y, axis:]
        row_jumps, ups, downs = (
            jumps[axis, y, axis:],
            costs[0, axis, y, axis:],
            costs[1, axis, y, axis:],
        )
        for x in range(ends.size):
            edge_weight, asymmetry, rough = (
                min(starts[x], ends[x]),
                wrapped(misfits[x]) / PI,
                roughnesses[x] / _HALF_COST_MISFIT,
            )
            cost = f32(MAX_COST // 2 - 1) * edge_weight / (f32(1) + rough * rough)
            row_jumps[x] = np.int32(-cycles(misfits[x]))
            ups[x] = np.int32(f32(1) + cost * (f32(1) + asymmetry) if edge_weight > 0 else f32(GAP))
            downs[x] = np.int32(
                f32(1) + cost * (f32(1) - asymmetry) if edge_weight > 0 else f32(GAP)
            )
