"""How likely each pair is to be on a wrong cycle, and the fit that weighs the pairs by it.

Arrays are (pair, ...), phases are in cycles, and NaN is no-data. Doubts are chances, and small
ones add up.
"""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from xunwrap.estimate.phasor import check_coherence, valid_pixels
from xunwrap.stack.network import Network
from xunwrap.stack.pixel_fit import fit_dates, link_dates

_WINDOW = (1, 5, 5)
_UNLABELLED = 0.3
_OTHER_COMPONENT = 0.2
_PEER_SPAN = 1.25
"""Pairs whose time spans are within this factor of each other tend to fail together."""


def to_cycles(layers: Mapping[str, np.ndarray]) -> np.ndarray:
    """The phase in cycles, NaN where it is not finite or is masked."""
    cycles = layers["unwrapped_phase"].astype(np.float32) / np.float32(2 * np.pi)
    valid = valid_pixels(cycles, mask=layers.get("mask"))
    return np.where(valid, cycles, np.float32(np.nan))


def local_mean(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The mean over the valid pixels near each valid pixel."""
    total, count = (
        ndimage.uniform_filter(part, _WINDOW, np.float32, "constant")
        for part in (np.where(valid, values, 0), valid)
    )
    return total / np.maximum(count, np.float32(1e-3))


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
    doubt = local_mean(doubt, np.isfinite(cycles))
    return doubt + doubt_from_jumps(jump_share(cycles))[:, None, None]


def doubt_from_labels(labels: np.ndarray, main_label: np.ndarray) -> np.ndarray:
    """Each component has a cycle of its own, and only that of the main one has been tied down."""
    apart = np.where(labels == main_label, np.float32(0), np.float32(_OTHER_COMPONENT))
    return np.where(labels > 0, apart, np.float32(_UNLABELLED))


def weigh(doubt: np.ndarray) -> np.ndarray:
    """The log odds of the pair's own cycle against one particular cycle beside it."""
    return np.log1p(np.maximum(2 / np.maximum(doubt, 1e-3) - 3, 0.05 / (1 + doubt)))


def fit_network(
    network: Network, cycles: np.ndarray, doubt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The misfit and margin of `pixel_fit.fit_dates`, for arrays of (pair, pixel).

    Errors are not independent: ground that moves fast aliases all long pairs alike, and together
    they would outvote the one short pair that is right. So where a fit finds that pairs of some
    time span fail, it is repeated with less trust in the others of that span.
    """
    links = link_dates(network.first, network.second)
    misfit, margin = (part.T for part in fit_dates(links, cycles.T, weigh(doubt).T))
    again = np.arange(cycles.shape[1])
    for _ in range(2):
        wrong = np.abs(misfit[:, again]) > 0.5
        failing = _failing_peers(network, wrong, np.isfinite(cycles[:, again]))
        many = failing.max(axis=0) > 0.2
        again, weights = again[many], weigh(doubt[:, again[many]] + failing[:, many])
        refit = fit_dates(links, cycles[:, again].T, weights.T)
        misfit[:, again], margin[:, again] = (part.T for part in refit)
        again = again[((np.abs(misfit[:, again]) > 0.5) != wrong[:, many]).any(axis=0)]
    return misfit, margin


def _failing_peers(network: Network, wrong: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """For each pair and pixel, the share of the other pairs of similar span that are wrong."""
    order = np.argsort(network.days, kind="stable")
    low = np.searchsorted(network.days[order], network.days / _PEER_SPAN)
    high = np.searchsorted(network.days[order], network.days * _PEER_SPAN, "right")

    def among_peers(flags: np.ndarray) -> np.ndarray:
        running = np.pad(flags[order], ((1, 0), (0, 0))).cumsum(axis=0, dtype=np.float32)
        return running[high] - running[low] - flags

    # One failure is no pattern: a single bad pair must cast no doubt on its peers.
    return np.maximum(among_peers(wrong) - 1, 0) / np.maximum(among_peers(valid), 1)
