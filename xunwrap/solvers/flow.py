"""The default solver: minimum-cost flow on the denoised phase."""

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

_ROUGH = f32(0.5)  # the mean misfit, in radians, at which cuts come at half price


@dataclass(frozen=True, kw_only=True)
class _Priced(Solution):
    """A solution that keeps its network, in case the tile has to be solved again."""

    jumps: np.ndarray
    costs: np.ndarray


@dataclass(frozen=True)
class Flow:
    """Cut where the data are weakest, and where a step departs most from the expected slope."""

    def solve(self, tile: Tile) -> Solution:
        """Unwrap the tile with free borders."""
        jumps, costs = _network(tile)
        kept = jumps.astype(np.int8)
        return _Priced(_unwrap(tile, jumps, costs), jumps=kept, costs=costs)

    def steer(self, tile: Tile, free: Solution, guide: Guide) -> Solution:
        """Unwrap the tile again, with the guide's pixels held to its cycles."""
        assert isinstance(free, _Priced)
        jumps, costs = free.jumps.astype(np.int32), free.costs.copy()
        inner = costs[..., :-1, :-1]
        np.copyto(inner, 1 + inner // CUT_DISCOUNT, where=(inner > 0) & guide.cuts)
        mcf.pin_ring(jumps, costs, np.rint((guide.phase - tile.denoised) / TAU), guide.pinned)
        return Solution(_unwrap(tile, jumps, costs))


def _network(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    phase, weight = tile.denoised, tile.weight
    jumps, costs = mcf.empty_network(phase.shape)
    # Without residues the plain steps are right, however sharp an edge they make.
    charged = charges(phase, weight > 0).any()
    for axis in (DOWN, RIGHT):
        misfit = expected_slope(phase, weight, axis) if charged else np.zeros_like(phase)
        size = np.zeros_like(phase)
        _misfit(phase, axis, misfit, size)
        _price(misfit, box(size, 5), weight, axis, jumps, costs)
    return jumps, costs


def _unwrap(tile: Tile, jumps: np.ndarray, costs: np.ndarray) -> np.ndarray:
    mcf.remove_residues(jumps, costs)
    phase = np.multiply(mcf.integrate_jumps(jumps, costs)[0], TAU, dtype=f32)
    phase += tile.denoised
    return phase


@kernel
def _misfit(phase: np.ndarray, axis: int, slope: np.ndarray, size: np.ndarray) -> None:
    """Replace each slope by how far the step is from it, and note the wrapped size of that."""
    for y in range(1 - axis, phase.shape[0]):
        starts, ends = phase[y - 1 + axis], phase[y, axis:]
        misfits, sizes = slope[y, axis:], size[y, axis:]
        for x in range(ends.size):
            misfits[x] = ends[x] - starts[x] - misfits[x]
            sizes[x] = abs(wrapped(misfits[x]))


@kernel
def _price(
    misfit: np.ndarray,
    roughness: np.ndarray,
    weight: np.ndarray,
    axis: int,
    jumps: np.ndarray,
    costs: np.ndarray,
) -> None:
    """If a wrapped misfit r is Gaussian, a cycle up costs w(1 + r/π) and one down w(1 - r/π)."""
    for y in range(1 - axis, weight.shape[0]):
        starts, ends = weight[y - 1 + axis], weight[y, axis:]
        misfits, roughnesses = misfit[y, axis:], roughness[y, axis:]
        row_jumps, ups, downs = (
            jumps[axis, y, axis:],
            costs[0, axis, y, axis:],
            costs[1, axis, y, axis:],
        )
        for x in range(ends.size):
            edge, lean, rough = (
                min(starts[x], ends[x]),
                wrapped(misfits[x]) / PI,
                roughnesses[x] / _ROUGH,
            )
            price = f32(MAX_COST // 2 - 1) * edge / (f32(1) + rough * rough)
            row_jumps[x] = np.int32(-cycles(misfits[x]))
            ups[x] = np.int32(f32(1) + price * (f32(1) + lean) if edge > 0 else f32(GAP))
            downs[x] = np.int32(f32(1) + price * (f32(1) - lean) if edge > 0 else f32(GAP))
