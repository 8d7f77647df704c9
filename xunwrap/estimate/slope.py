"""The expected phase gradient for the flow solver's costs, including slopes past ±π per pixel.

A wrapped difference between neighbours has two *readings*: a *rise* a in 0..2π, or a *fall* a - 2π.
The readings g are chosen by a heuristic Markov random field, which minimises

    Σ _STEEPNESS g² + Σ |g - g'|,

where g' is the reading of an adjacent, parallel edge. So a gentle slope is preferred, and so is one
that continues its neighbours. The solver is min-sum loopy belief propagation. With two readings, a
message or a belief is one number: the cost of falling minus the cost of rising, in radians.
"""

import numpy as np
from scipy import ndimage

from xunwrap.kernels.cells import CELL, cell_sums
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.lanes import transpose
from xunwrap.kernels.pointwise import PI, TAU, TINY, clamp, f32
from xunwrap.kernels.smooth import gaussian
from xunwrap.kernels.windows import dilate

# The scenes of `benchmarks.methods` and `benchmarks.relief` show these constants. A factor of 3
# either way in one of the first three hardly changes the errors at 200 m a fringe.

# The cost of a slope, in 1/rad. Higher refuses true aliased slopes (`subsidence` gets errors at
# 0.07), and lower lets a whole area take the steep reading.
_STEEPNESS = f32(0.018)
# The weight of messages from the other axis, which the grid's loops count more than once. At 0 the
# axes do not inform each other, and at 1 beliefs are overconfident.
_DAMPING = f32(0.4)
# The range of belief over which the readings are blended. Narrower commits to uncertain readings,
# and wider dilutes certain ones.
_SOFT_RANGE = f32(8)
_ROUNDS = 2  # one leaves up to a fifth more errors on real relief, and three no fewer than two
# A cell of 4 x 4 pixels is steep if _STEEP_STEPS of its differences pass _STEEP radians. Higher
# values save time, and may miss aliasing; 3 to 12 steps give the same errors on real relief.
_STEEP, _STEEP_STEPS = f32(2), 6
_BLOCK = 16  # pixels: the unit of the boxes around steep cells, and their margin
# The final smoothing, in pixels. Wider blurs ridges, and adds errors on `mountains`. Narrower
# leaves more noise in the slope: 1.0 made eight times the wrong patches on a noisy real pair.
_SIGMA = 1.4
_ABSENT = f32(-1)  # the rise of an edge without data


def expected_slope(phase: np.ndarray, weight: np.ndarray, axis: int) -> np.ndarray:
    """Return the slope from the previous pixel along `axis` to each pixel, in rad/pixel within ±2π.

    `phase` is float32 wrapped radians, and pixels whose `weight` is 0 are ignored. Beliefs are
    propagated only in steep areas. The chosen readings are then smoothed by a Gaussian.
    """
    rise, belief = np.full(phase.shape, _ABSENT), np.zeros_like(phase)
    steep = np.zeros(phase.shape, bool)
    _rises(phase, weight, axis, rise, steep)
    for box in _steep_boxes(steep):
        belief[box] = _propagate(np.ascontiguousarray(rise[box]))
    _soft_decision(rise, belief)
    slope = gaussian(rise, _SIGMA, rise)
    slope /= np.maximum(gaussian(belief, _SIGMA, belief), TINY, out=belief)
    return slope


def _steep_boxes(steep: np.ndarray) -> list[tuple[slice, ...]]:
    """Return rectangles around the places where many steps are steep, and so might be aliased."""
    cells = np.flatnonzero(cell_sums(steep) >= _STEEP_STEPS)
    rows, columns = np.divmod(cells, -(-steep.shape[1] // CELL))
    blocks = np.zeros([-(-size // _BLOCK) for size in steep.shape], bool)
    blocks[rows * CELL // _BLOCK, columns * CELL // _BLOCK] = True
    boxes = ndimage.find_objects(ndimage.label(dilate(blocks, 1))[0])
    return [tuple(slice(s.start * _BLOCK, s.stop * _BLOCK) for s in box) for box in boxes]


def _propagate(rise: np.ndarray) -> np.ndarray:
    """Return the sum of the messages that reach each edge, after `_ROUNDS` of sweeps
    along both axes.
    """
    down, across = np.empty_like(rise), np.zeros_like(rise)
    turned_rise, turned_down, turned_across = np.empty((3, *rise.shape[::-1]), f32)
    transpose(rise, turned_rise)
    for _ in range(_ROUNDS):
        _sweep(rise, across, down)
        transpose(down, turned_down)
        _sweep(turned_rise, turned_down, turned_across)
        transpose(turned_across, across)
    down += across
    return down


@kernel
def _rises(
    phase: np.ndarray, weight: np.ndarray, axis: int, rise: np.ndarray, steep: np.ndarray
) -> None:
    """Fill `rise` with each difference in 0..2π, and `steep` where both readings pass `_STEEP`."""
    for y in range(1 - axis, phase.shape[0]):
        before = y - 1 + axis
        ends, weights, out = phase[y, axis:], weight[y, axis:], rise[y, axis:]
        steeps = steep[y, axis:]
        for x in range(out.size):
            step = ends[x] - phase[before, x]
            step = step + TAU if step < 0 else step
            out[x] = step if min(weights[x], weight[before, x]) > 0 else _ABSENT
            steeps[x] = abs(out[x] - PI) < PI - _STEEP


@inline
def _unary_cost(rise: np.float32) -> np.float32:
    """Return the cost of falling minus that of rising, for an edge alone: _STEEPNESS ((a
    - 2π)² - a²).
    """
    return _STEEPNESS * f32(2) * TAU * (PI - rise)


@kernel
def _sweep(rise: np.ndarray, sideways: np.ndarray, total: np.ndarray) -> None:
    """Sum in `total` the messages that reach each edge from above and from below.

    `sideways` holds the sum of those from the left and the right. All are (rows, columns).
    """
    rows, columns = rise.shape
    for x in range(columns):
        total[0, x] = 0
    for way in (1, -1):
        message = np.zeros(columns, f32)
        for count in range(rows - 1):
            y = count if way > 0 else rows - 1 - count
            here, there, side, out = rise[y], rise[y + way], sideways[y], total[y + way]
            for x in range(columns):
                belief = _unary_cost(here[x]) + _DAMPING * side[x] + message[x]
                change = there[x] - here[x]
                sent = min(belief + abs(change), TAU - change) - min(
                    abs(change), belief + TAU + change
                )
                message[x] = sent if min(here[x], there[x]) >= 0 else f32(0)
                out[x] = message[x] if way > 0 else out[x] + message[x]


@kernel
def _soft_decision(rise: np.ndarray, evidence: np.ndarray) -> None:
    """Replace each rise by a mean of its two readings, weighted by the belief.

    `evidence` holds the messages, and is replaced by 1. Both become 0 at absent edges. An edge
    without messages takes its gentler reading, or a blend if it is within about 0.5 of π.
    """
    for y in range(rise.shape[0]):
        for x in range(rise.shape[1]):
            belief = evidence[y, x] if evidence[y, x] else _SOFT_RANGE * (PI - rise[y, x])
            falling = clamp(f32(0.5) - (belief + _unary_cost(rise[y, x])) / _SOFT_RANGE, 0, 1)
            evidence[y, x] = f32(1) if rise[y, x] >= 0 else f32(0)
            rise[y, x] = (rise[y, x] - TAU * falling) * evidence[y, x]
