"""The effective number of looks, from how noisy the phase is for its coherence."""

import numpy as np

_LEAST_STEP, _MOST_SAMPLES = 4, 2**13  # in pixels; enough for two means
_MOST_LOOKS = 200.0  # keeps L finite for phase without noise


def estimate_looks(coherence: np.ndarray, quality: np.ndarray) -> float:
    """Solve the Cramér-Rao bound, σ² = (1 − γ²) / (2 L γ²), for the number of looks L.

    γ is the coherence, and the phase variance σ² follows from `quality` = exp(−σ² / 2). The bound
    is tight only at high coherence, so the better half of the pixels is used. Rough terrain counts
    as noise, and lowers L.
    """
    step = max(_LEAST_STEP, round(np.sqrt(coherence.size / _MOST_SAMPLES)))
    coherence, quality = coherence[::step, ::step], quality[::step, ::step]
    usable = (quality > 0) & (coherence > 0)
    if not usable.any():
        return 1.0
    good = usable & (quality >= np.median(quality[usable]))
    squared = float(np.mean(coherence[good] ** 2))
    variance = max(-2 * np.log(float(np.mean(quality[good]))), 1e-6)
    return float(np.clip((1 - squared) / (2 * max(squared, 1e-6) * variance), 1, _MOST_LOOKS))
