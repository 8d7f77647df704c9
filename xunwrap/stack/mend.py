"""Mending the cycle errors of one block of a stack, cell by cell."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import f32
from xunwrap.kernels.smooth import stack_mean
from xunwrap.stack import doubt as doubts
from xunwrap.stack.closure_phase import CRISP, in_changed_loops, unclosed_loops
from xunwrap.stack.network import Network
from xunwrap.stack.network_fit import fit_network
from xunwrap.stack.pixel_fit import put_columns
from xunwrap.stack.reference import Ties

CELL = 64
"""A pixel sees only the neighbours in its cell of the image's grid, so blocks need no overlap."""

_TRUSTED = f32(0.7)
"""The least chance of a right mend at which a pixel keeps its label."""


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
    cycles = doubts.to_cycles(layers)
    cycles -= ties.offset[:, None, None]
    is_open, *before = unclosed_loops(network, cycles)
    after, errors, cell = before, np.zeros_like(cycles), {}
    if "conncomp" in layers:
        labels = layers["conncomp"]
        labels = np.nan_to_num(labels) if labels.dtype.kind == "f" else labels
        cell["conncomp"] = labels.astype(np.uint32, order="C")
    if "reliability" in layers:
        cell["reliability"] = layers["reliability"].astype(f32, order="C")
    # No-data can break the listed loops of a pixel and still leave it longer ones.
    if is_open.any() and (suspect := is_open & (np.isfinite(cycles).sum(axis=0) > 1)).any():
        doubt = doubts.doubt_from_layers(layers, cycles)
        doubt += ties.doubt[:, None, None]
        if "conncomp" in layers:
            doubts.add_doubt_from_labels(doubt, cell["conncomp"], ties.main_label)
        misfit, margin = _fit(network, cycles, doubt, ties, np.flatnonzero(suspect))
        errors = _round_misfits(cycles, misfit)
        if errors.any():
            _, *after = unclosed_loops(network, cycles - errors)
            involved = in_changed_loops(network, errors)
            _revise_trust(cell, cycles, errors, involved, misfit, margin)
    phase = np.array(layers["unwrapped_phase"], f32, order="C")
    _subtract(phase.reshape(len(phase), -1), errors.reshape(len(phase), -1), ties.shift)
    for when, (per_pixel, per_pair) in (("before", before), ("after", after)):
        cell |= {f"unclosed_loops_{when}": per_pixel, f"closure_errors_{when}": per_pair}
    return cell | {"unwrapped_phase": phase}


def _fit(
    network: Network, cycles: np.ndarray, doubt: np.ndarray, ties: Ties, pixels: np.ndarray
) -> list[np.ndarray]:
    """The misfits and the margins at these flat indices, and 0 elsewhere."""
    chosen = [image.reshape(len(image), -1).take(pixels, axis=1) for image in (cycles, doubt)]
    fit = fit_network(network, chosen[0], chosen[1], ties.usual_trend)
    images = np.zeros((2, len(cycles), cycles[0].size), f32)
    for image, values in zip(images, (fit.misfit, fit.margin)):
        put_columns(image, pixels, values)
    return list(images.reshape(2, *cycles.shape))


def _round_misfits(cycles: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """Round each misfit to whole cycles, or take the neighbours' if that is smoother.

    Noise alone carries some misfits past half a cycle, and rounding those would add spikes.
    """
    own = np.rint(misfit)
    usual, nearby = stack_mean(own, cycles), stack_mean(cycles - own, cycles)
    _overrule(*(image.reshape(-1) for image in (own, usual, nearby, cycles, misfit)))
    return own


def _revise_trust(cell: dict[str, np.ndarray], *images: np.ndarray) -> None:
    """A mend is as sure as its margin, and one that is unsure casts doubt on its whole loop."""
    cycles, errors, involved, misfit, margin = (image.reshape(-1) for image in images)
    odds_against = np.exp(np.minimum(-margin, f32(50)))
    labels = cell.get("conncomp", np.zeros(margin.size, np.uint32)).reshape(-1)
    reliability = cell.get("reliability", np.zeros_like(margin)).reshape(-1)
    _revise(cycles, errors, involved, misfit, odds_against, labels, reliability)


@kernel
def _overrule(
    own: np.ndarray, usual: np.ndarray, nearby: np.ndarray, cycles: np.ndarray, misfit: np.ndarray
) -> None:
    for i in range(own.size):
        smoothest, other = cycles[i] - nearby[i], np.rint(usual[i])
        smoother = abs(smoothest - other) < abs(smoothest - own[i])
        own[i] = other if smoother & (abs(misfit[i] - own[i]) > CRISP) else own[i]


@kernel
def _revise(
    cycles: np.ndarray,
    errors: np.ndarray,
    involved: np.ndarray,
    misfit: np.ndarray,
    odds_against: np.ndarray,
    labels: np.ndarray,
    reliability: np.ndarray,
) -> None:
    for i in range(cycles.size):
        moved, noise, old = errors[i] != 0, misfit[i] - errors[i], reliability[i]
        in_doubt = (moved | involved[i]) & (cycles[i] == cycles[i])
        chance = f32(1) / (f32(1) + odds_against[i]) if in_doubt else f32(1)
        labels[i] *= np.uint32(chance >= _TRUSTED)
        # Noise of half a cycle makes the choice between two cycles a toss-up.
        anew = chance * max(f32(1) - f32(2) * noise * noise, f32(0.5))
        reliability[i] = anew if moved else chance if chance < old else old


@kernel
def _subtract(phase: np.ndarray, errors: np.ndarray, shift: np.ndarray) -> None:
    for pair in range(phase.shape[0]):
        for i in range(phase.shape[1]):
            value = f32(phase[pair, i] - 2 * np.pi * (errors[pair, i] + shift[pair]))
            phase[pair, i] = value if abs(value) < np.inf else f32(np.nan)
