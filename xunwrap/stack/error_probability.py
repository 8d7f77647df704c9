"""A heuristic prior probability p that a pair has an unwrapping error at a pixel.

Its log odds weight the pairs in `network_fit`. p is a sum of terms, and so can exceed 1:

1. (1 - r) + 0.3 (1 - γ)⁴ for the reliability r and coherence γ, averaged over 5 x 5 pixels;
2. a term for phase jumps, counted once over the pixel's cell and once over all sampled cells;
3. a constant for a pixel outside the pair's largest connected component;
4. a small term for the time span, which breaks ties.

The coefficients are judgements. Raising one lets its term overrule the others in deciding which
pair of a loop is corrected; at 0 that evidence is ignored. `benchmarks.closure` scores them
together, and `test_the_least_reliable_pair_of_a_triplet_is_corrected` needs each of 1 and 3.

Arrays are (pair, ...), phases are in cycles, and NaN is no-data.
"""

from collections.abc import Mapping

import numpy as np

from xunwrap.estimate.phasor import check_coherence
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import clamp, f32
from xunwrap.kernels.smooth import stack_mean
from xunwrap.stack.network import Network

_UNLABELLED = f32(0.3)  # term 3 in no component
_OTHER_COMPONENT = f32(0.2)  # term 3 in a component other than the largest


def jump_fraction(cycles: np.ndarray) -> np.ndarray:
    """Return, for each pair of (pair, y, x), the fraction of neighbour differences over
    half a cycle.
    """
    fractions = np.empty(len(cycles))
    _jump_fractions(cycles.reshape(len(cycles), -1), cycles.shape[2], fractions)
    return fractions


def from_jumps(fraction: np.ndarray) -> np.ndarray:
    """Return term 2, from each pair's `jump_fraction` j: j + 0.03 j / (j + mean of j).

    An unwrapping error is bounded by a phase jump, so a pair with more jumps is likelier wrong.
    """
    return (fraction + 0.03 * fraction / (fraction + fraction.mean() + 1e-9)).astype(np.float32)


def from_time_span(network: Network) -> np.ndarray:
    """Return term 4: up to 0.01 by time span, then by date, so that all pixels break a
    tie alike.
    """
    days, start = network.days, np.minimum(network.first, network.second)
    return (0.01 * days / (days + np.median(days)) + 1e-4 * start / start.size).astype(np.float32)


def from_layers(layers: Mapping[str, np.ndarray], cycles: np.ndarray) -> np.ndarray:
    """Return term 1 and the cell's own term 2, as float32 (pair, y, x).

    An absent layer counts as 1.

    Without the smoothing, noise would divide the correction of one patch among several pairs.
    """
    if "coherence" in layers:
        check_coherence(cycles, layers["coherence"])
    reliability, coherence = (
        np.array(np.broadcast_to(layers.get(name, f32(1)), cycles.shape), f32, order="C")
        for name in ("reliability", "coherence")
    )
    _quality_term(reliability.reshape(-1), coherence.reshape(-1))
    p_error = stack_mean(reliability, cycles)
    p_error += from_jumps(jump_fraction(cycles))[:, None, None]
    return p_error


def add_component_term(p_error: np.ndarray, labels: np.ndarray, main_label: np.ndarray) -> None:
    """Add term 3 in place. `main_label`, (pair,), is the label of each pair's largest component.

    Each component has its own integer ambiguity, and the pair's offset fits only the largest.
    """
    labels = np.ascontiguousarray(np.broadcast_to(labels, p_error.shape), np.uint32)
    flat = len(p_error), -1
    _add_component_term(p_error.reshape(flat), labels.reshape(flat), main_label.astype(np.uint32))


def log_odds(p_error: np.ndarray) -> np.ndarray:
    """Return ln((1 - p) / (p / 2)): the log odds of no error against an error of one given sign."""
    odds = np.array(p_error, f32, order="C")
    _to_odds(odds.reshape(-1))
    return np.log(odds, out=odds)


@kernel
def _jump_fractions(cycles: np.ndarray, columns: int, fractions: np.ndarray) -> None:
    for pair in range(fractions.size):
        image, jumps, valid = cycles[pair], 0, 0
        for step in (1, columns):
            ahead = image[step:]
            for i in range(ahead.size):
                jumps += abs(ahead[i] - image[i]) > f32(0.5)
        for start in range(columns, image.size, columns):
            jumps -= abs(image[start] - image[start - 1]) > f32(0.5)
        for i in range(image.size):
            valid += image[i] == image[i]
        fractions[pair] = jumps / max(2 * valid, 1)


@kernel
def _quality_term(reliability: np.ndarray, coherence: np.ndarray) -> None:
    """Overwrite `reliability` with term 1, unsmoothed. NaN in either layer counts as 0."""
    for i in range(reliability.size):
        r = clamp(reliability[i], 0, 1) if reliability[i] > 0 else f32(0)
        decorrelation = f32(1) - (clamp(coherence[i], 0, 1) if coherence[i] > 0 else f32(0))
        reliability[i] = (
            f32(1)
            - r
            + f32(0.3) * (decorrelation * decorrelation) * (decorrelation * decorrelation)
        )


@kernel
def _add_component_term(p_error: np.ndarray, labels: np.ndarray, main_label: np.ndarray) -> None:
    for pair in range(p_error.shape[0]):
        main = main_label[pair]
        for i in range(p_error.shape[1]):
            term = f32(0) if labels[pair, i] == main else _OTHER_COMPONENT
            p_error[pair, i] += term if labels[pair, i] else _UNLABELLED


@kernel
def _to_odds(p_error: np.ndarray) -> None:
    """Overwrite p with (1 - p) / (p / 2), kept finite, and above 1 so that its log is positive."""
    for i in range(p_error.size):
        odds = f32(2) / max(p_error[i], f32(1e-3)) - f32(2)
        p_error[i] = max(odds, f32(1) + f32(0.05) / (f32(1) + p_error[i]))
