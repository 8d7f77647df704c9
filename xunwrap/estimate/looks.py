"""The effective number of looks, from how noisy the phase is for its coherence."""

import numpy as np

_SAMPLE = np.s_[::4, ::4]
_MOST_LOOKS = 200.0


def estimate_looks(coherence: np.ndarray, quality: np.ndarray) -> float:
    """Solve the Cramér-Rao bound, variance = (1 - γ²) / (2 L γ²), for L.

    `quality` is the mean cosine of the phase noise, exp(-variance / 2). The bound is only tight
    in good data, so the better half of the pixels is used. Rough terrain counts as noise.
    """
    coherence, quality = coherence[_SAMPLE], quality[_SAMPLE]
    usable = (quality > 0) & (coherence > 0)
    if not usable.any():
        return 1.0
    good = usable & (quality >= np.median(quality[usable]))
    squared = float(np.mean(coherence[good] ** 2))
    variance = max(-2 * np.log(float(np.mean(quality[good]))), 1e-6)
    return float(np.clip((1 - squared) / (2 * max(squared, 1e-6) * variance), 1, _MOST_LOOKS))
