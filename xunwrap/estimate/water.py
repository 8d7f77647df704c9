"""Finding water from the coherence, where filters have made its phase look like that of land."""

import numpy as np

from xunwrap.estimate.noise import Noise
from xunwrap.kernels.cells import cell_sums, local_ratio, to_pixels
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import f32
from xunwrap.kernels.smooth import box
from xunwrap.kernels.windows import dilate

# A wider window keeps more faint forest, and loses more ponds.
_WINDOW = 9
# The phase of 5 looks has a mean cosine of about 2γ, which makes γ comparable with the quality.
# Lower unlabels filtered `fields`, and higher labels the water of a filtered `river`.
_QUALITY_PER_COHERENCE = f32(2.1)
# For the rules of `shore_mask`. Raising a quality or a share, or lowering the sigmas or a level,
# unlabels more of the water of `river`, and more of the faint land of `fields`.
_WATER_QUALITY = 0.25
_SHORE_SHARE, _SHORE_SIGMAS, _CHANNEL_SHARE = 0.82, 1.3, 0.45
# atanh of 0.86. Coherence from filtered phase is as high, and is blurred over 3 cells.
_HIGH_LEVEL = 1.3
_VERY_HIGH_LEVEL = 1.7


def quality_of_coherence(coherence: np.ndarray, valid: np.ndarray, floor: float) -> np.ndarray:
    """Return an upper bound on the quality, from the coherence estimate c and its rms in
    pure noise, f.

    The estimate is biased: its mean square is c² = γ² + f² (1 − γ²) for a true coherence γ. This
    solves for γ, and scales it to a quality.
    """
    square = box(coherence * coherence, _WINDOW, within=valid)
    gamma = np.sqrt(np.maximum(square - f32(1.05 * floor**2), 0) / f32(1 - floor**2))
    return np.minimum(_QUALITY_PER_COHERENCE * gamma, 1)


def shore_mask(
    quality: np.ndarray, coherence: np.ndarray, gaps: np.ndarray, noise: Noise
) -> np.ndarray | None:
    """Return the pixels beside pure noise that are far less coherent than the land near them.

    Every window and filter spreads the land's phase and quality over the first pixels of water.
    This is a heuristic. It compares u = atanh(coherence), whose scatter is the same at any level:

    1. Water is the cells that are `gaps`, have a low quality, or are near the `floor`.
    2. The land's level is the mean of u within about 8 pixels, weighted by u².
    3. Within a cell of water, a pixel is shore if its u is below 82% of that level, and also 1.3
       times the scatter below it.
    4. Amid a coherence over 0.93, any pixel below 45% of the level is a narrow channel.
    """
    known = coherence > 0
    counts = cell_sums(known)
    water = gaps | (cell_sums(quality) < _WATER_QUALITY * counts)
    if noise.floor is None and not water.any():
        return None
    u = np.empty_like(coherence)
    _odds(coherence.reshape(-1), u.reshape(-1))
    u = box(np.multiply(np.log(u, out=u), f32(0.5), out=u), 3, u, within=known)
    square = u * u
    level = local_ratio(cell_sums(square * u), cell_sums(square), 8)
    if noise.floor is not None:
        faint = cell_sums(coherence * coherence) < 2 * noise.floor**2 * counts
        water |= faint & (level > 3 * noise.floor)
    near = dilate(water, 1) | (dilate(water, 3) & (level > _HIGH_LEVEL))
    least = np.minimum(_SHORE_SHARE * level, level - _SHORE_SIGMAS * noise.scatter)
    channel = _CHANNEL_SHARE * level * (level > _VERY_HIGH_LEVEL)
    return u < to_pixels(np.where(near, least, channel), u.shape)


@kernel
def _odds(coherence: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with (1 + γ) / (1 − γ), whose logarithm is 2 atanh γ.

    NumPy's own atanh is not vectorised for AVX2.
    """
    for i in range(out.size):
        gamma = min(coherence[i], f32(0.99))
        out[i] = (f32(1) + gamma) / (f32(1) - gamma)
