"""The default denoiser: a filtered phase to unwrap, its quality, and the weights for the solver."""

from typing import NamedTuple

import numpy as np

from xunwrap.estimate.blend import best_filtered
from xunwrap.estimate.noise import Noise
from xunwrap.estimate.phasor import Clean
from xunwrap.estimate.residues import charges, whole_loops
from xunwrap.estimate.water import quality_of_coherence, shore_mask
from xunwrap.kernels.cells import CELL, cell_sums, local_ratio, to_pixels
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import TINY, angle, clamp, f32
from xunwrap.kernels.regions import label_regions
from xunwrap.kernels.smooth import box, gaussian
from xunwrap.kernels.windows import dilate

# Stands in for a missing coherence. Being uniform, it only scales the weights.
_UNKNOWN_COHERENCE = f32(0.7)
# The raw phase is kept this many cells from any residue or hole. Nearer adds errors on `rupture`;
# farther filters away more sharp edges.
_CLEAN_CELLS = 2
# So many loops of pure noise are all free of residues once in 400,000 times.
_ENOUGH_LOOPS = 32
# Data count as scattered above one region in this many pixels, and as sparse below the share
# `_SPARSE` (`test_scattered_pixels_are_joined`). A filled hole has `_HOLE_WEIGHT` of the weight of
# data, so that cuts prefer it. All three are judgements: a factor of 2 changes no scene.
_PIXELS_A_REGION = 256
_SPARSE = 0.08
_HOLE_WEIGHT = f32(0.3)
# Below this score a cell is a gap. Pure noise scores 0.04 ± 0.03, and a coherence of 0.1 at 4 looks
# 0.18. So a lower limit unwraps through water, and a higher one drops faint land.
_NOISE_SCORE = 0.11
# Beside good land that score is too blurred, so a cell is also a gap below this share of the weight
# around it. Lower labels more water in `river/mild_filter`; higher unlabels `fields/nearest`.
_NOISE_SHARE = 0.25
# A cell above this quality is never a gap. Lower labels more water in `river/mild_filter`.
_SURE_QUALITY = 0.5


class Denoised(NamedTuple):
    """float32 images. The first three are `denoised`, `quality` and `weight` of a `Tile`."""

    phase: np.ndarray
    quality: np.ndarray
    weight: np.ndarray
    label_quality: np.ndarray
    """The quality for the reliability model: raised in a tile without residues, 0 on shores."""


def denoise(layers: Clean, noise: Noise) -> Denoised:
    """Filter one tile, and find its gaps: the areas without usable phase, which get the weight 0.

    The rules are heuristic:

    1. Near no residue and no hole, the raw phase is kept, which preserves sharp edges.
    2. A cell is a gap if the agreement around it is that of pure noise, or if its weights are far
       below those of the surrounding 20 pixels; unless its own quality is high or rule 1 applies.
    3. No-data is a gap too, but for narrow holes, which the filters fill.
    4. In filtered input, the quality may not exceed what the coherence allows.
    """
    interferogram, coherence, raw, valid = layers
    if coherence is None or np.count_nonzero(coherence > 0) == np.count_nonzero(valid):
        return _denoise(layers, noise)
    # Phase and coherence of exactly 0 are a processor's fill, which would pass for perfect data.
    valid = valid & ((coherence > 0) | (raw != 0))
    denoised = _denoise(Clean(interferogram * valid, coherence, raw, valid), noise)
    return denoised._replace(label_quality=denoised.label_quality * (coherence > 0))


def _denoise(layers: Clean, noise: Noise) -> Denoised:
    interferogram, coherence, raw, valid = layers
    coherence = valid * _UNKNOWN_COHERENCE if coherence is None else coherence
    signal, strength = np.empty((2, *raw.shape), f32), np.abs(interferogram)
    _weight_phasors(interferogram.view(f32), coherence, box(strength, 9), strength, signal)
    filtered, agreement = best_filtered(signal, strength, noise.stride)

    phase, magnitude = np.empty_like(raw), signal[0]
    _polar(filtered, phase, magnitude)
    window = 4 * noise.stride + 1
    quality, weight = box(agreement, window), box(coherence, 3)
    means = box(strength, window, filtered[0]), box(magnitude, 7, filtered[1])
    _quality_and_weight(valid, magnitude, *means, quality, weight)
    ceiling = None if noise.floor is None else quality_of_coherence(coherence, valid, noise.floor)

    charged = charges(raw, valid) != 0
    if not charged.any() and _connected(valid, raw):
        enough = np.count_nonzero(whole_loops(valid)) >= _ENOUGH_LOOPS
        label_quality = np.maximum(quality, valid if enough else coherence)
        return Denoised(raw, quality, weight * valid, label_quality.clip(max=ceiling))
    clean = ~dilate(cell_sums(charged | ~valid) > 0, _CLEAN_CELLS * noise.stride)
    if clean.any():
        np.copyto(phase, raw, where=to_pixels(clean, raw.shape))
    counts = cell_sums(valid)
    gaps = local_ratio(cell_sums(agreement), cell_sums(strength), 10 * noise.stride) < _NOISE_SCORE
    weights = cell_sums(weight * valid)
    gaps |= local_ratio(weights, counts, 4) < _NOISE_SHARE * local_ratio(weights, counts, 20)
    gaps &= (cell_sums(quality) < _SURE_QUALITY * counts) & ~clean
    if ceiling is not None:
        # Low coherence makes no gaps, since rings of dense fringes have it too.
        capped = np.minimum(quality, ceiling)
        weight *= np.square((capped + f32(0.3)) / (quality + f32(0.3)))
        quality = capped
    if gaps.any():
        weight *= to_pixels(~gaps, raw.shape)
    if not valid.all():
        weight *= valid | _narrow_holes(valid, counts)
    shore = None if layers.coherence is None else shore_mask(quality, coherence, gaps, noise)
    return Denoised(phase, quality, weight, quality if shore is None else quality * ~shore)


def _connected(valid: np.ndarray, phase: np.ndarray) -> bool:
    """Tell whether the valid pixels form few regions.

    Scattered pixels need the filters to join them.
    """
    regions, count = label_regions(valid, phase)
    few = count <= max(valid.size // _PIXELS_A_REGION, 4)
    return few or bool(np.bincount(regions[valid]).max() >= 0.9 * np.count_nonzero(valid))


def _narrow_holes(valid: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the pixels that the filters can fill in: a morphological closing of `valid`.

    Its radius is 3 pixels, or 7 where the data are sparse. Within that radius, the density of valid
    pixels must also be over 0.3 of that within some 16 pixels.
    """
    density = gaussian(counts, 4) / f32(CELL**2)
    least = to_pixels(f32(0.3) * density, valid.shape)

    def within(radius: int) -> np.ndarray:
        return ~dilate(~dilate(valid, radius), radius) & (box(valid, 2 * radius + 1) > least)

    sparse = density < _SPARSE
    if not counts[sparse].any():
        return within(3)
    return within(3) | (within(7) & to_pixels(sparse, valid.shape))


@kernel
def _weight_phasors(
    pairs: np.ndarray,
    coherence: np.ndarray,
    mean_amplitude: np.ndarray,
    strength: np.ndarray,
    signal: np.ndarray,
) -> None:
    """Replace each pixel's amplitude by a weight L, and put L exp(iφ) into `signal`, (2, y, x).

        L = (√min(b, 1) + clip(b − 2.5, 0, 4)) γ^¾

    γ is the coherence, and b the amplitude over its local mean. For ordinary speckle (b < 2.5) the
    weight varies little, or the dim slopes of rough relief would be lost. A much brighter pixel is
    a persistent scatterer, and weighs up to 5. `pairs` is the interferogram viewed as (y, 2x)
    float32. `strength` holds the amplitude on entry, and L on return.
    """
    for y in range(strength.shape[0]):
        for x in range(strength.shape[1]):
            amplitude = max(strength[y, x], TINY)
            brightness = amplitude / max(mean_amplitude[y, x], TINY)
            gamma = max(coherence[y, x], f32(0.05))
            length = np.sqrt(clamp(brightness, 0.01, 1)) + clamp(brightness - f32(2.5), 0, 4)
            length *= np.sqrt(gamma * np.sqrt(gamma))
            signal[0, y, x] = length * (pairs[y, 2 * x] / amplitude)
            signal[1, y, x] = length * (pairs[y, 2 * x + 1] / amplitude)
            strength[y, x] = length if strength[y, x] > 0 else f32(0)


@kernel
def _polar(planes: np.ndarray, phase: np.ndarray, magnitude: np.ndarray) -> None:
    for y in range(phase.shape[0]):
        for x in range(phase.shape[1]):
            re, im = planes[0, y, x], planes[1, y, x]
            phase[y, x], magnitude[y, x] = angle(re, im), np.sqrt(re * re + im * im)


@kernel
def _quality_and_weight(
    valid: np.ndarray,
    magnitude: np.ndarray,
    mean_strength: np.ndarray,
    mean_magnitude: np.ndarray,
    quality: np.ndarray,
    weight: np.ndarray,
) -> None:
    """In place, turn the mean agreement into `quality` q, and the mean coherence γ into `weight`.

        q = mean agreement / mean strength,    weight = ((q + 0.3) (γ + 0.5) / 1.95)² d^1.5

    d ≤ 1 is the filtered magnitude over its local mean. It drops where two fringe patterns meet,
    and so makes a cut cheap there. The form of the weight is empirical.
    """
    for y in range(weight.shape[0]):
        for x in range(weight.shape[1]):
            score = clamp(quality[y, x] / (mean_strength[y, x] + TINY), 0, 1)
            dip = clamp(magnitude[y, x] / (mean_magnitude[y, x] + TINY), 0.02, 1)
            root = (score + f32(0.3)) * (weight[y, x] + f32(0.5)) / f32(1.3 * 1.5)
            quality[y, x] = score if valid[y, x] else f32(0)
            weight[y, x] = (
                root * root * dip * np.sqrt(dip) * (f32(1) if valid[y, x] else _HOLE_WEIGHT)
            )
