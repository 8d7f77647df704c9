"""Mending the cycle errors of one block of a stack, cell by cell."""

from collections.abc import Mapping
from itertools import product

import numpy as np
from scipy.special import expit

from xunwrap.kernels.windows import local_mean, window_sum
from xunwrap.stack import doubt as doubts
from xunwrap.stack.network import Network
from xunwrap.stack.network_fit import fit_network
from xunwrap.stack.reference import Ties

CELL = 64
"""A pixel sees only the neighbours in its cell of the image's grid, so blocks need no overlap."""

_TRUSTED = 0.7
"""The least chance of a right mend at which a pixel keeps its label."""
_CRISP = 0.05
"""A misfit within this of a whole cycle is taken at its word, whatever the neighbours say."""


def mend_block(
    layers: Mapping[str, np.ndarray], network: Network, ties: Ties
) -> dict[str, np.ndarray]:
    """The mended layers, and the counts of closure errors, for arrays of (pair, y, x)."""
    shape = layers["unwrapped_phase"].shape
    block: dict[str, np.ndarray] = {}
    for top, left in product(range(0, shape[1], CELL), range(0, shape[2], CELL)):
        window = np.s_[..., top : top + CELL, left : left + CELL]
        cell = _mend_cell({name: layer[window] for name, layer in layers.items()}, network, ties)
        for name, part in cell.items():
            if part.ndim == 1:
                block[name] = block.get(name, 0) + part
            else:
                if name not in block:
                    block[name] = np.empty(shape[-part.ndim :], part.dtype)
                block[name][window] = part
    return block


def _mend_cell(
    layers: Mapping[str, np.ndarray], network: Network, ties: Ties
) -> dict[str, np.ndarray]:
    cycles = doubts.to_cycles(layers) - ties.offset[:, None, None]
    before = _closures(network, cycles)
    # No-data can break the listed loops of a pixel and still leave it longer ones.
    suspect = ~(np.abs(before) <= 0.5).all(axis=0) & (np.isfinite(cycles).sum(axis=0) > 1)
    misfit, margin, errors = np.zeros((3, *cycles.shape), np.float32)
    if suspect.any():
        doubt = doubts.doubt_from_layers(layers, cycles) + ties.doubt[:, None, None]
        if "conncomp" in layers:
            doubt += doubts.doubt_from_labels(layers["conncomp"], ties.main_label[:, None, None])
        fit = fit_network(network, cycles[:, suspect], doubt[:, suspect], ties.usual_trend)
        misfit[:, suspect], margin[:, suspect] = fit.misfit, fit.margin
        errors = _round_misfits(cycles, misfit)
    change = _closures(network, errors)
    phase = layers["unwrapped_phase"] - 2 * np.pi * (errors + ties.shift[:, None, None])
    cell = {"unwrapped_phase": np.where(np.isfinite(phase), phase, np.nan).astype(np.float32)}
    for when, closures in (("before", before), ("after", before - change)):
        unclosed = _off_by_cycles(closures)
        cell[f"unclosed_loops_{when}"] = unclosed.sum(axis=0, dtype=np.uint32)
        cell[f"closure_errors_{when}"] = _members(network, unclosed).sum(axis=(1, 2))
    moved = errors != 0
    involved = (moved | _members(network, change != 0)) & np.isfinite(cycles)
    return cell | _revise_trust(layers, moved, involved, misfit - errors, margin)


def _closures(network: Network, cycles: np.ndarray) -> np.ndarray:
    return (network.loops @ cycles.reshape(len(cycles), -1)).reshape(-1, *cycles.shape[1:])


def _off_by_cycles(closures: np.ndarray) -> np.ndarray:
    """True where a loop misses by over half a cycle, unless that looks like one pixel's noise."""
    whole = np.rint(closures)
    votes = window_sum((whole > 0).astype(np.int8) - (whole < 0), 3)
    return (np.abs(whole) > 0) & ((np.abs(votes) > 5) | (np.abs(closures - whole) <= _CRISP))


def _members(network: Network, flags: np.ndarray) -> np.ndarray:
    """True where a pair lies in a flagged loop."""
    rows, cols = flags.shape[1:]
    return (abs(network.loops).T @ flags.reshape(-1, rows * cols)).reshape(-1, rows, cols) > 0


def _round_misfits(cycles: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """Round each misfit to whole cycles, or take the neighbours' if that is smoother.

    Noise alone carries some misfits past half a cycle, and rounding those would add spikes.
    """
    valid = np.isfinite(cycles)
    own = np.rint(misfit)
    usual = np.rint(local_mean(own, valid, 5))
    smoothest = cycles - local_mean(cycles - own, valid, 5)
    overruled = np.abs(smoothest - usual) < np.abs(smoothest - own)
    return np.where(overruled & (np.abs(misfit - own) > _CRISP), usual, own)


def _revise_trust(
    layers: Mapping[str, np.ndarray],
    moved: np.ndarray,
    involved: np.ndarray,
    noise: np.ndarray,
    margin: np.ndarray,
) -> dict[str, np.ndarray]:
    """A mend is as sure as its margin, and one that is unsure casts doubt on its whole loop."""
    chance = np.where(involved, expit(margin), np.float32(1))
    revised = {}
    if "conncomp" in layers:
        labels = np.where(chance < _TRUSTED, 0, np.nan_to_num(layers["conncomp"]))
        revised["conncomp"] = labels.astype(np.uint32)
    if "reliability" in layers:
        # Noise of half a cycle makes the choice between two cycles a toss-up.
        anew = chance * np.maximum(1 - 2 * noise**2, 0.5)
        kept = np.minimum(layers["reliability"], chance)
        revised["reliability"] = np.where(moved, anew, kept).astype(np.float32)
    return revised
