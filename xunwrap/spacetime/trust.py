"""Which values are signal, how likely each is on the right cycle, and which the data join.

The numbers here are judgements, which `benchmarks.spacetime` checks against simulated truth.
"""

import numpy as np
from scipy.special import expit

from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import PI, TAU, f32, wrapped
from xunwrap.kernels.regions import root

LEAST_RELIABILITY = 0.9
"""Of a value that has a label."""
SMALLEST_COMPONENT = 5  # points
_LEAST_LOG_ODDS = 10  # against one more cycle along an arc, for it to join its ends
_UNDERSTATED = 1.25  # the true variance of the noise, over that which is left after the fit


def scatterer_chance(score: np.ndarray, dates: int) -> np.ndarray:
    """Return the probability that a point is more than noise, from the `score` of its fit."""
    return np.asarray(expit(score - min(7, 0.3 * dates)), f32)


def ground_chance(scores: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """Return the probability that the ground around a point is more than noise.

    With few dates, single points of noise fit well by chance, but their neighbours' mean `scores`
    stay low, and so does the `raw` agreement of their intervals, to which nothing is fitted.
    """
    return np.asarray(np.maximum(expit((scores - 5.5) / 0.3), expit((raw - 0.3) / 0.04)), f32)


def date_chance(own: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Return the probability that a date holds signal at a point, on (point, date).

    `own` is the cosine of its angle to the neighbours' mean, and `around` their mean of that. Noise
    that neighbours share has some agreement too, so a date is also held against the point's others.
    """
    least = np.maximum(0.3, 0.5 * np.median(around, axis=1, keepdims=True))
    return np.asarray(expit((0.9 * around + 0.1 * own - least) / 0.04), f32)


def phase_variance(coherence: np.ndarray) -> np.ndarray:
    """Return the variance in radians² of Gaussian noise whose mean phasor has this size."""
    return np.asarray(-2 * np.log(coherence.clip(0.01, 0.99)), f32)


def cycle_chance(residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the probability that noise of this `variance` left the `residual`, and not
    one more cycle.
    """
    return np.asarray(expit(TAU * (PI - np.abs(residual)) / (_UNDERSTATED * variance)))


def components(
    delays: np.ndarray, is_signal: np.ndarray, anchor: int, ends: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Give the points that are joined at a date the same number, below the count of points.

    An arc joins its ends if their `delays` differ by clearly less than half a cycle, given the
    arc's `variance`. That must hold at the `anchor` date too, to which all others refer. And
    followed in time from there, the difference must not have gained a cycle.
    """
    limits = PI - _LEAST_LOG_ODDS * variance / TAU
    at_anchor = np.diff(delays[anchor][ends], axis=0)[0]
    limits[~((np.abs(at_anchor) < limits) & is_signal[anchor][ends].all(axis=0))] = 0
    found = np.empty(delays.shape, np.int32)
    for dates in (range(anchor, len(delays)), range(anchor - 1, -1, -1)):
        followed = at_anchor.copy()
        for date in dates:
            _join(delays[date], is_signal[date], ends, limits, followed, found[date])
    return found


def ranked(groups: np.ndarray, is_trusted: np.ndarray) -> np.ndarray:
    """Return labels for one date: from 1 by the number of trusted points, and 0 for all others."""
    sizes = np.bincount(groups[is_trusted], minlength=groups.max() + 1)
    large = np.flatnonzero(sizes >= SMALLEST_COMPONENT)
    labels = np.zeros(sizes.size, np.uint32)
    labels[large[np.argsort(-sizes[large], kind="stable")]] = 1 + np.arange(large.size)
    return np.asarray(labels[groups] * is_trusted)


@kernel
def _join(
    delays: np.ndarray,
    is_signal: np.ndarray,
    ends: np.ndarray,
    limits: np.ndarray,
    followed: np.ndarray,
    out: np.ndarray,
) -> None:
    for point in range(out.size):
        out[point] = point
    for arc in range(limits.size):
        start, end = ends[0, arc], ends[1, arc]
        if not (is_signal[start] and is_signal[end]):
            continue
        difference = delays[end] - delays[start]
        followed[arc] += wrapped(difference - followed[arc])
        if abs(difference) < limits[arc] and abs(difference - followed[arc]) < PI:
            first, second = root(out, start), root(out, end)
            out[max(first, second)] = min(first, second)
    for point in range(out.size):
        out[point] = out[out[point]]
