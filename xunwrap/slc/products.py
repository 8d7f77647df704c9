"""The multilooked interferogram and coherence of two single-look complex images."""

import math
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.estimate.coherence import bounded_ratio
from xunwrap.estimate.frequency import FrequencyEstimator
from xunwrap.estimate.residues import phasors
from xunwrap.estimate.spectral_shift import RADIUS, common_band
from xunwrap.kernels.windows import window_sum
from xunwrap.plan.mapping import map_arrays
from xunwrap.slc.flattening import clean_pair, coarse_phase

# Pixels in a coherence estimate, by convention. Fewer bias it upwards, and more blur it.
_FEWEST_SAMPLES = 16


def multilooked_products(
    pair: list[xr.Variable],
    looks: list[int],
    bandwidth: float | None,
    estimator: FrequencyEstimator,
) -> tuple[da.Array, da.Array, da.Array]:
    """Return the interferogram, coherence and flattening phase of two images and an
    optional mask.
    """
    inputs: list[da.Array | xr.Variable] = [coarse_phase(pair, estimator), *pair]
    products = map_arrays(
        partial(_products, bandwidth), inputs, RADIUS + 1, "f4", bands=5, align=looks
    )
    *means, phase = da.coarsen(np.mean, products, dict(enumerate(looks, 1)), trim_excess=True)
    radius = math.ceil((math.sqrt(_FEWEST_SAMPLES / math.prod(looks)) - 1) / 2)
    coherence = map_arrays(partial(_coherence, 2 * radius + 1), means, radius, "f4")
    return (means[0] + 1j * means[1]).astype(np.complex64), coherence, phase


def _products(
    bandwidth: float | None, _: object, phase: np.ndarray, *pair: np.ndarray
) -> np.ndarray:
    """Return the (5, rows, cols) terms to multilook: Re z, Im z, |s₁|², |s₂|² and the coarse phase.

    s₁ and s₂ are the flattened and filtered images, and z = s₁ conj(s₂).
    """
    first, second = clean_pair(*pair)
    valid = first != 0
    if bandwidth is None:
        first = first * phasors(-phase)
    else:
        first, second = common_band(first, second, phase, bandwidth)
    cross = first * second.conj()
    products = (cross.real, cross.imag, np.abs(first) ** 2, np.abs(second) ** 2)
    return np.stack([*(product * valid for product in products), phase])


def _coherence(window: int, _: object, *means: np.ndarray) -> np.ndarray:
    """Return |Σz| / √(Σ|s₁|² Σ|s₂|²) over a window of the multilooked `_products`; NaN
    without data.
    """
    real, imag, first, second = (window_sum(mean, window) for mean in means)
    coherence = bounded_ratio(np.hypot(real, imag), np.sqrt(first) * np.sqrt(second))
    return np.where(means[2] > 0, coherence, np.nan)
