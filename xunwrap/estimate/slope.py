"""The slope to expect on each edge, followed past half a cycle per pixel.

A wrapped step has two readings: a rise of a in 0..2π, or a fall of a - 2π. The gentler one is
likelier, but so is the one that continues its neighbours' slopes. Min-sum belief propagation
weighs the two. With only two readings a message is one number, the extra cost of falling, so a
sweep across the image is a handful of vector operations for each pixel.
"""

import numpy as np

from xunwrap.estimate.pointwise import PI, TAU, clamp, f32
from xunwrap.estimate.smooth import gaussian
from xunwrap.jit import kernel

T = dict(pr=0.03, damp=0.4, T=8.0, ns=1.0, its=2, k0=1.0, kw=0.1)
_BLOCK = 16


def expected_slope(phase: np.ndarray, weight: np.ndarray, axis: int) -> np.ndarray:
    """Radians from the previous pixel along `axis` to each pixel, within -2π..2π."""
    rise, stiffness = np.zeros((2, *phase.shape), f32)
    _steps(phase, weight, 1 - axis, axis, rise, stiffness, f32(T["k0"]), f32(T["kw"]))
    turned = [_transposed(rise), _transposed(stiffness)]
    down, across = np.empty_like(rise), np.zeros_like(rise)
    turned_across = np.empty_like(turned[0])
    turned_down = np.empty_like(turned[0])
    for _ in range(T["its"]):
        _sweep(rise, stiffness, across, down, f32(T["pr"]), f32(T["damp"]))
        _transpose(down, turned_down)
        _sweep(*turned, turned_down, turned_across, f32(T["pr"]), f32(T["damp"]))
        _transpose(turned_across, across)
    _decide(rise, stiffness, down, across, f32(T["pr"]), f32(T["T"]))
    return gaussian(rise, T["ns"]) / (gaussian(stiffness, T["ns"]) + f32(1e-9))


@kernel
def _steps(
    phase: np.ndarray,
    weight: np.ndarray,
    down: int,
    right: int,
    rise: np.ndarray,
    stiffness: np.ndarray,
    k0,
    kw,
) -> None:
    for y in range(down, phase.shape[0]):
        to_phase, to_weight = phase[y, right:], weight[y, right:]
        rises, stiffnesses = rise[y, right:], stiffness[y, right:]
        from_phase, from_weight = phase[y - down], weight[y - down]
        for x in range(to_phase.size):
            step = to_phase[x] - from_phase[x]
            rises[x] = step + TAU if step < 0 else step
            w = min(to_weight[x], from_weight[x])
            stiffnesses[x] = k0 + (f32(1) - k0) * w / (w + kw) if w > 0 else f32(0)


def _transposed(image: np.ndarray) -> np.ndarray:
    out = np.empty(image.shape[::-1], f32)
    _transpose(image, out)
    return out


@kernel
def _transpose(image: np.ndarray, out: np.ndarray) -> None:
    for top in range(0, image.shape[0], _BLOCK):
        rows = min(_BLOCK, image.shape[0] - top)
        for x in range(image.shape[1]):
            for k in range(rows):
                out[x, np.uintp(top + k)] = image[np.uintp(top + k), x]


@kernel
def _sweep(
    rise: np.ndarray, stiffness: np.ndarray, sideways: np.ndarray, total: np.ndarray, prior, damp
) -> None:
    """Sum in `total` the messages that reach each edge from above and from below."""
    rows, columns = rise.shape
    for x in range(columns):
        total[0, x] = 0
    for way in (1, -1):
        message = np.zeros(columns, f32)
        for count in range(rows - 1):
            y = count if way > 0 else rows - 1 - count
            here, there = rise[y], rise[y + way]
            stiff_here, stiff_there = stiffness[y], stiffness[y + way]
            side, out = sideways[y], total[y + way]
            for x in range(columns):
                belief = f32(2) * TAU * prior * (PI - here[x]) + damp * side[x] + message[x]
                bend, stiff = there[x] - here[x], min(stiff_here[x], stiff_there[x])
                same = stiff * abs(bend)
                falls = min(belief + same, stiff * (TAU - bend))
                message[x] = falls - min(same, belief + stiff * (TAU + bend))
                out[x] = message[x] if way > 0 else out[x] + message[x]


@kernel
def _decide(
    rise: np.ndarray, stiffness: np.ndarray, down: np.ndarray, across: np.ndarray, prior, T
) -> None:
    """Replace each rise by the mean of its two readings, times its stiffness."""
    for y in range(rise.shape[0]):
        for x in range(rise.shape[1]):
            belief = f32(2) * TAU * prior * (PI - rise[y, x]) + down[y, x] + across[y, x]
            falling = clamp(f32(0.5) - belief / T, 0, 1)
            rise[y, x] = (rise[y, x] - TAU * falling) * stiffness[y, x]
