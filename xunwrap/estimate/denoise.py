"""The pipeline's own denoiser, which picks its filter place by place.

Each candidate filter is judged by how well it predicts a pixel *without* that pixel: its result
minus the pixel's own share. That score cannot be won by following the noise, so it chooses the
filter, and it is also the quality map: near 1 in clean data, and 0 in pure noise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xunwrap.estimate.clean import charged_loops
from xunwrap.estimate.residues import whole_loops
from xunwrap.estimate.pointwise import TINY, angle, clamp, f32
from xunwrap.estimate.shrinkage import shrink
from xunwrap.estimate.smooth import box, gaussian, gaussian_taps
from xunwrap.estimate.windows import dilate
from xunwrap.jit import kernel

REACH = 32
"""Tiles that start on a multiple of this many pixels share their patches and cells."""
CELL = 4
"""Filters are scored on squares of this side."""

T = dict(
    t8=2.0,
    t16=4.0,
    t32=5.0,
    lp=2.8,
    sel=2.0,
    beta=30.0,
    qw=5,
    fq=0.1,
    c0=0.1,
    noise=0.1,
    mw=7,
    amp=1.0,
    wp=1.0,
    mp=0.0,
    hole=0.3,
)


class Denoised(NamedTuple):
    """Maps of float32, as the fields of `Tile` describe them."""

    phase: np.ndarray
    quality: np.ndarray
    weight: np.ndarray


def denoise(
    interferogram: np.ndarray, coherence: np.ndarray | None, wrapped: np.ndarray, valid: np.ndarray
) -> Denoised:
    """Denoise a complex64 image, given also as its phase and as where it is not 0."""
    coherence = valid * f32(0.7) if coherence is None else coherence
    signal, strength = _weighted(interferogram, coherence)
    support = gaussian(_cell_sums(strength), T["sel"]) + TINY
    blend = np.zeros((3, *coherence.shape), f32)
    votes, best = np.zeros(support.shape), np.zeros(support.shape, f32)
    agreement = np.empty_like(coherence)
    for candidate in _candidates(signal):
        _agreement(signal, candidate, agreement)
        score = gaussian(_cell_sums(agreement), T["sel"]) / support
        vote = (1.02 - score.astype(np.float64)) ** -T["beta"]
        votes += vote
        best = np.maximum(best, score)
        _mix(candidate, np.pad((vote / votes).astype(f32), 1, "edge"), blend)
    _agreement(signal, blend, agreement)
    magnitude = np.empty_like(coherence)
    phase = np.empty_like(coherence)
    _polar(blend, phase, magnitude)
    quality, weight = box(agreement, T["qw"]), box(coherence, 3)
    _weigh(
        strength,
        box(strength, T["qw"]),
        magnitude,
        box(magnitude, T["mw"]),
        quality,
        weight,
        f32(T["fq"]),
        f32(T["c0"]),
        f32(T["mp"]),
        f32(T["hole"]),
    )
    charged = charged_loops(wrapped, valid)
    if not charged.any() and _could_show_residues(valid):
        quality = np.maximum(quality, f32(0.9)) * valid
        return Denoised(wrapped, quality, weight * valid)
    np.copyto(
        phase,
        wrapped,
        where=valid
        & _pixels(
            ~dilate(_cell_sums(charged.astype(f32)) + _cell_sums((~valid).astype(f32)) > 0, 2),
            valid.shape,
        ),
    )
    _open_gaps(valid, best, weight)
    return Denoised(phase, quality, weight)


def _weighted(interferogram: np.ndarray, coherence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phasors as two planes, each as long as it deserves to be trusted, and those lengths."""
    strength = np.abs(interferogram)
    signal = np.empty((2, *strength.shape), f32)
    _scale(
        interferogram.view(f32),
        coherence,
        box(strength, 9),
        strength,
        signal,
        f32(T["amp"]),
        f32(T["wp"]),
    )
    return signal, strength


@kernel
def _scale(
    pairs: np.ndarray,
    coherence: np.ndarray,
    mean_amplitude: np.ndarray,
    strength: np.ndarray,
    signal: np.ndarray,
    amp,
    wp,
) -> None:
    for y in range(strength.shape[0]):
        for x in range(strength.shape[1]):
            amplitude = max(strength[y, x], TINY)
            # Capped, so that one bright scatterer does not speak for its whole patch.
            brightness = np.sqrt(clamp(amplitude / max(mean_amplitude[y, x], TINY), 0.01, 3))
            c = max(coherence[y, x], f32(0.05))
            length = (amp * brightness + f32(1) - amp) * (wp * c + (f32(1) - wp) * np.sqrt(c))
            signal[0, y, x] = length * (pairs[y, 2 * x] / amplitude)
            signal[1, y, x] = length * (pairs[y, 2 * x + 1] / amplitude)
            strength[y, x] = length if strength[y, x] > 0 else f32(0)


def _candidates(signal: np.ndarray) -> Iterator[np.ndarray]:
    """Planes of each filter's real part, imaginary part, and gain on a pixel's own value."""
    low_pass = np.empty((3, *signal.shape[1:]), f32)
    low_pass[0], low_pass[1] = gaussian(signal[0], T["lp"]), gaussian(signal[1], T["lp"])
    low_pass[2] = gaussian_taps(T["lp"])[0] ** 2
    yield low_pass
    for size in (32, 16, 8):
        if T[f"t{size}"]:
            yield shrink(signal, size, T[f"t{size}"], out=low_pass)


@kernel
def _agreement(signal: np.ndarray, filtered: np.ndarray, out: np.ndarray) -> None:
    """Each phasor's length along what the filter predicts from the other pixels."""
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            re, im, own = signal[0, y, x], signal[1, y, x], filtered[2, y, x]
            a, b = filtered[0, y, x] - own * re, filtered[1, y, x] - own * im
            out[y, x] = (re * a + im * b) / np.sqrt(a * a + b * b + f32(1e-10))


def _cell_sums(image: np.ndarray) -> np.ndarray:
    sums = np.zeros([-(-size // CELL) for size in image.shape], f32)
    _add_cells(image, np.zeros(sums.shape[1] * CELL, f32), sums)
    return sums


@kernel
def _add_cells(image: np.ndarray, line: np.ndarray, sums: np.ndarray) -> None:
    for row in range(sums.shape[0]):
        for y in range(row * CELL, min((row + 1) * CELL, image.shape[0])):
            for x in range(image.shape[1]):
                line[x] += image[y, x]
        for column in range(sums.shape[1]):
            for k in range(CELL):
                sums[row, column] += line[CELL * column + k]
                line[CELL * column + k] = 0


@kernel
def _mix(candidate: np.ndarray, share: np.ndarray, blend: np.ndarray) -> None:
    """Move `blend` towards `candidate` by a share, interpolated between cells padded by one."""
    line = np.empty(share.shape[1] * CELL, f32)
    shifted = line[CELL // 2 :]
    for y in range(blend.shape[1]):
        row, down = (y + CELL // 2) // CELL, f32(((y + CELL // 2) % CELL + 0.5) / CELL)
        for column in range(share.shape[1] - 1):
            left = share[row, column] + down * (share[row + 1, column] - share[row, column])
            right = share[row, column + 1]
            right += down * (share[row + 1, column + 1] - right)
            for k in range(CELL):
                line[CELL * column + k] = left + f32((k + 0.5) / CELL) * (right - left)
        for plane in range(3):
            for x in range(blend.shape[2]):
                blend[plane, y, x] += shifted[x] * (candidate[plane, y, x] - blend[plane, y, x])


@kernel
def _polar(planes: np.ndarray, phase: np.ndarray, magnitude: np.ndarray) -> None:
    for y in range(phase.shape[0]):
        for x in range(phase.shape[1]):
            re, im = planes[0, y, x], planes[1, y, x]
            phase[y, x], magnitude[y, x] = angle(re, im), np.sqrt(re * re + im * im)


@kernel
def _weigh(
    strength: np.ndarray,
    mean_strength: np.ndarray,
    magnitude: np.ndarray,
    mean_magnitude: np.ndarray,
    quality: np.ndarray,
    weight: np.ndarray,
    fq,
    c0,
    mp,
    hole,
) -> None:
    """Turn the mean agreement into the quality, and the mean coherence into the weight.

    The filtered magnitude dips where two fringe patterns meet, which is where a cut belongs.
    """
    for y in range(weight.shape[0]):
        for x in range(weight.shape[1]):
            score = clamp(quality[y, x] / (mean_strength[y, x] + TINY), 0, 1)
            dip = clamp(magnitude[y, x] / (mean_magnitude[y, x] + TINY), 0.01, 1)
            root = (score + fq) * (weight[y, x] + c0) / ((f32(1) + fq) * (f32(1) + c0))
            valid = strength[y, x] > 0
            quality[y, x] = score if valid else f32(0)
            weight[y, x] = (
                root * root * dip * (mp * dip + f32(1) - mp) * (f32(1) if valid else hole)
            )


def _could_show_residues(valid: np.ndarray) -> bool:
    """Scattered pixels close no loops, so their lack of residues says nothing about their noise."""
    loops = np.count_nonzero(whole_loops(valid))
    return min(valid.shape) == 1 or loops >= 0.1 * np.count_nonzero(valid)


def _pixels(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return cells.repeat(CELL, 1).repeat(CELL, 0)[: shape[0], : shape[1]]


def _open_gaps(valid: np.ndarray, score: np.ndarray, weight: np.ndarray) -> None:
    """Set the weight to 0 in pure noise, and in holes too wide for the filters to fill."""
    noise = (gaussian(score, 1.5) < T["noise"]) & (score < 1.5 * T["noise"])
    if noise.any():
        weight *= _pixels(~noise, valid.shape)
    if not valid.all():
        weight *= ~dilate(~dilate(valid, 3), 3)
