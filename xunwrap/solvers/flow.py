"""The default solver: minimum-cost flow on the denoised phase."""

from dataclasses import dataclass

import numpy as np

from xunwrap.estimate.pointwise import PI, TAU, cycles, f32
from xunwrap.estimate.clean import charged_loops
from xunwrap.estimate.slope import expected_slope
from xunwrap.estimate.smooth import box
from xunwrap.jit import kernel
from xunwrap.solvers import network
from xunwrap.solvers.network import DOWN, GAP, MAX_COST, RIGHT
from xunwrap.solvers.protocol import Guide, Solution, Tile

T = dict(rk=1.0, rw=7, al=0.0)


@dataclass(frozen=True)
class Flow:
    """Cut where a step departs least from the expected slope, and where the data are weakest."""

    def solve(self, tile: Tile) -> Solution:
        """Unwrap the tile with free borders."""
        return _unwrap(tile, *_network(tile))

    def steer(self, tile: Tile, free: Solution, guide: Guide) -> Solution:
        """Unwrap the tile again, with the guide's pixels on the ring held to its cycles."""
        jumps, costs = _network(tile)
        network.pin_ring(
            jumps,
            costs,
            np.rint((guide.phase - tile.denoised) / TAU),
            guide.pinned & (tile.weight > 0),
        )
        return _unwrap(tile, jumps, costs)


def _network(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    phase, weight = tile.denoised, tile.weight
    jumps, costs = network.empty_network(phase.shape)
    # Without residues the plain steps are right, however sharp an edge they make.
    charged = charged_loops(phase, weight > 0).any()
    for axis in (DOWN, RIGHT):
        slope = expected_slope(phase, weight, axis) if charged else np.zeros_like(phase)
        misfit = np.zeros_like(phase)
        _misfit(phase, slope, axis, misfit)
        _price(
            phase,
            slope,
            box(misfit, T["rw"]),
            weight,
            axis,
            jumps,
            costs,
            f32(T["rk"]),
            f32(T["al"]),
        )
    return jumps, costs


def _unwrap(tile: Tile, jumps: np.ndarray, costs: np.ndarray) -> Solution:
    network.remove_residues(jumps, costs)
    return Solution(tile.denoised + TAU * network.integrate_jumps(jumps, costs)[0].astype(f32))


@kernel
def _misfit(phase: np.ndarray, slope: np.ndarray, axis: int, out: np.ndarray) -> None:
    for y in range(1 - axis, phase.shape[0]):
        start, end, slopes, misfits = (
            phase[y - 1 + axis],
            phase[y, axis:],
            slope[y, axis:],
            out[y, axis:],
        )
        for x in range(end.size):
            misfit = end[x] - start[x] - slopes[x]
            misfits[x] = abs(misfit - TAU * cycles(misfit))


@kernel
def _price(
    phase: np.ndarray,
    slope: np.ndarray,
    roughness: np.ndarray,
    weight: np.ndarray,
    axis: int,
    jumps: np.ndarray,
    costs: np.ndarray,
    rk,
    al,
) -> None:
    """For a Gaussian misfit r, a cycle up costs w(1 + r/π) and a cycle down w(1 - r/π)."""
    for y in range(1 - axis, phase.shape[0]):
        before = np.uintp(y - 1 + axis)
        for start in range(phase.shape[1] - axis):
            x = np.uintp(start + axis)
            misfit = phase[y, x] - phase[before, start] - slope[y, x]
            lean = (misfit - TAU * cycles(misfit)) / PI
            edge = min(weight[y, x], weight[before, start])
            rough = rk * roughness[y, x]
            price = (
                f32(MAX_COST // 2 - 1)
                * edge
                / (f32(1) + rough * rough + al * slope[y, x] * slope[y, x])
            )
            jumps[y, x, axis] = np.int32(-cycles(misfit))
            costs[y, x, axis, 0] = np.int16(f32(1) + price * (f32(1) + lean)) if edge > 0 else GAP
            costs[y, x, axis, 1] = np.int16(f32(1) + price * (f32(1) - lean)) if edge > 0 else GAP
