"""How likely each pair is to be on a wrong cycle.

Arrays are (pair, ...), phases are in cycles, and NaN is no-data. Doubts are chances, and small
ones add up.
"""

from collections.abc import Mapping

import numpy as np

from xunwrap.estimate.phasor import check_coherence, valid_pixels
from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import clamp, f32
from xunwrap.kernels.smooth import stack_mean
from xunwrap.stack.network import Network

_UNLABELLED = f32(0.3)
_OTHER_COMPONENT = f32(0.2)


def to_cycles(layers: Mapping[str, np.ndarray]) -> np.ndarray:
    """The phase in cycles, NaN where it is not finite or is masked."""
    cycles = np.array(layers["unwrapped_phase"], f32, order="C")
    cycles /= f32(2 * np.pi)
    np.copyto(cycles, np.nan, where=~valid_pixels(cycles, mask=layers.get("mask")))
    return cycles


def jump_share(cycles: np.ndarray) -> np.ndarray:
    """For each pair, the share of its steps between neighbours that exceed half a cycle."""
    shares = np.empty(len(cycles))
    _jump_shares(cycles.reshape(len(cycles), -1), cycles.shape[2], shares)
    return shares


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
    if "coherence" in layers:
        check_coherence(cycles, layers["coherence"])
    reliability, coherence = (
        np.array(np.broadcast_to(layers.get(name, f32(1)), cycles.shape), f32, order="C")
        for name in ("reliability", "coherence")
    )
    _to_doubt(reliability.reshape(-1), coherence.reshape(-1))
    doubt = stack_mean(reliability, cycles)
    doubt += doubt_from_jumps(jump_share(cycles))[:, None, None]
    return doubt


def add_doubt_from_labels(doubt: np.ndarray, labels: np.ndarray, main_label: np.ndarray) -> None:
    """Each component has a cycle of its own, and only that of the main one has been tied down."""
    labels = np.ascontiguousarray(np.broadcast_to(labels, doubt.shape), np.uint32)
    flat = len(doubt), -1
    _add_labels(doubt.reshape(flat), labels.reshape(flat), main_label.astype(np.uint32))


def weigh(doubt: np.ndarray) -> np.ndarray:
    """The log odds of the pair's own cycle against one particular cycle beside it."""
    odds = np.array(doubt, f32, order="C")
    _to_odds(odds.reshape(-1))
    return np.log(odds, out=odds)


@kernel
def _jump_shares(cycles: np.ndarray, columns: int, shares: np.ndarray) -> None:
    for pair in range(shares.size):
        image, jumps, valid = cycles[pair], 0, 0
        for step in (1, columns):
            ahead = image[step:]
            for i in range(ahead.size):
                jumps += abs(ahead[i] - image[i]) > f32(0.5)
        for start in range(columns, image.size, columns):
            jumps -= abs(image[start] - image[start - 1]) > f32(0.5)
        for i in range(image.size):
            valid += image[i] == image[i]
        shares[pair] = jumps / max(2 * valid, 1)


@kernel
def _to_doubt(reliability: np.ndarray, coherence: np.ndarray) -> None:
    """(1 - reliability) + 0.3 (1 - coherence)⁴, in place of the reliability. NaN counts as 0."""
    for i in range(reliability.size):
        sure = clamp(reliability[i], 0, 1) if reliability[i] > 0 else f32(0)
        lost = f32(1) - (clamp(coherence[i], 0, 1) if coherence[i] > 0 else f32(0))
        reliability[i] = f32(1) - sure + f32(0.3) * (lost * lost) * (lost * lost)


@kernel
def _add_labels(doubt: np.ndarray, labels: np.ndarray, main_label: np.ndarray) -> None:
    for pair in range(doubt.shape[0]):
        main = main_label[pair]
        for i in range(doubt.shape[1]):
            apart = f32(0) if labels[pair, i] == main else _OTHER_COMPONENT
            doubt[pair, i] += apart if labels[pair, i] else _UNLABELLED


@kernel
def _to_odds(doubt: np.ndarray) -> None:
    """(1 - d) / (d / 2), held above 1 so that every pair keeps some weight."""
    for i in range(doubt.size):
        usual = f32(2) / max(doubt[i], f32(1e-3)) - f32(2)
        doubt[i] = max(usual, f32(1) + f32(0.05) / (f32(1) + doubt[i]))
