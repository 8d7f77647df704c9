"""How likely each pair is to be on a wrong cycle.

Arrays are (pair, ...), phases are in cycles, and NaN is no-data. Doubts are chances, and small
ones add up.
"""

from collections.abc import Mapping

import numpy as np

from xunwrap.estimate.phasor import check_coherence, valid_pixels
from xunwrap.kernels.windows import local_mean
from xunwrap.stack.network import Network

_UNLABELLED = 0.3
_OTHER_COMPONENT = 0.2


def to_cycles(layers: Mapping[str, np.ndarray]) -> np.ndarray:
    """The phase in cycles, NaN where it is not finite or is masked."""
    cycles = layers["unwrapped_phase"].astype(np.float32) / np.float32(2 * np.pi)
    valid = valid_pixels(cycles, mask=layers.get("mask"))
    return np.where(valid, cycles, np.float32(np.nan))


def jump_share(cycles: np.ndarray) -> np.ndarray:
    """For each pair, the share of its steps between neighbours that exceed half a cycle."""
    jumps = sum((np.abs(np.diff(cycles, axis=axis)) > 0.5).sum(axis=(1, 2)) for axis in (1, 2))
    return jumps / np.maximum(2 * np.isfinite(cycles).sum(axis=(1, 2)), 1)


def doubt_from_jumps(share: np.ndarray) -> np.ndarray:
    """A cycle error has a jump for its border, so of two suspects the torn one is to blame."""
    return (share + 0.03 * share / (share + share.mean() + 1e-9)).astype(np.float32)


def doubt_from_span(network: Network) -> np.ndarray:
    """Little more than a tie-break, by time span and then by date, so that neighbours agree."""
    days, start = network.days, np.minimum(network.first, network.second)
    return (0.01 * days / (days + np.median(days)) + 1e-4 * start / start.size).astype(np.float32)


def doubt_from_layers(layers: Mapping[str, np.ndarray], cycles: np.ndarray) -> np.ndarray:
    """What reliability, coherence and jumps say about each pixel of a small window.

    It is smoothed, since noise in it would share the blame for one patch out among several pairs.
    """
    doubt = np.zeros(cycles.shape, np.float32)
    if "reliability" in layers:
        doubt += 1 - np.nan_to_num(layers["reliability"]).clip(0, 1)
    if "coherence" in layers:
        check_coherence(cycles, layers["coherence"])
        doubt += 0.3 * np.square(np.square(1 - np.nan_to_num(layers["coherence"]).clip(0, 1)))
    doubt = local_mean(doubt, np.isfinite(cycles), 5)
    return doubt + doubt_from_jumps(jump_share(cycles))[:, None, None]


def doubt_from_labels(labels: np.ndarray, main_label: np.ndarray) -> np.ndarray:
    """Each component has a cycle of its own, and only that of the main one has been tied down."""
    apart = np.where(labels == main_label, np.float32(0), np.float32(_OTHER_COMPONENT))
    return np.where(labels > 0, apart, np.float32(_UNLABELLED))


def weigh(doubt: np.ndarray) -> np.ndarray:
    """The log odds of the pair's own cycle against one particular cycle beside it."""
    return np.log1p(np.maximum(2 / np.maximum(doubt, 1e-3) - 3, 0.05 / (1 + doubt)))
