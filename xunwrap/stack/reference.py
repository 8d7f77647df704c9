"""Tying the pairs of a stack together, from a sample of its pixels.

Each pair carries an unknown constant. Taken from one reference pixel, it would put that pixel's
noise and cycle errors into every loop, so it is taken from the whole sample.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xunwrap.stack import doubt as doubts
from xunwrap.stack.drift import drifting_pairs
from xunwrap.stack.network import Network
from xunwrap.stack.network_fit import fit_network

_SAMPLES_PER_CELL = 128
_ROUNDS = 3

Pixel = tuple[int, int]


@dataclass(frozen=True)
class CellSample:
    """Some pixels of one cell. The arrays are (pair, pixel), unless noted."""

    places: np.ndarray
    """The rows and columns, as (2, pixel)."""
    cycles: np.ndarray
    doubt: np.ndarray
    labels: np.ndarray
    jump_share: np.ndarray
    """One number per pair, for the whole cell."""


@dataclass(frozen=True)
class Ties:
    """What all blocks need to know of the stack as a whole. The arrays have a number per pair."""

    offset: np.ndarray
    """The cycles to subtract for most loops to close. NaN keeps a pair out of them."""
    main_label: np.ndarray
    doubt: np.ndarray
    usual_trend: np.ndarray
    shift: np.ndarray
    """The whole cycles to subtract for the reference to lie within half a cycle of 0."""
    reference_phase: np.ndarray
    """The radians that are then left at the reference."""
    reference: Pixel
    wrong_share: np.ndarray
    """The share of the pair's labelled samples that the other pairs put on another cycle."""
    agreement: np.ndarray
    """The length of the mean phasor of those samples' misfits: 1 if exact, and near 0 for noise."""


def sample_cell(
    corner: Pixel, layers: Mapping[str, np.ndarray], reference: Pixel | None
) -> CellSample:
    """An even spread of the cell's pixels that have data, and the reference if it lies there."""
    cycles = doubts.to_cycles(layers)
    chosen = np.isfinite(cycles).any(axis=0)
    candidates = np.flatnonzero(chosen)
    # An odd step walks across the columns, where an even one could stay in a few.
    step = (candidates.size // _SAMPLES_PER_CELL) | 1
    chosen.flat[np.delete(candidates, np.s_[::step])] = False
    if reference is not None:
        inside = np.subtract(reference, corner)
        if ((inside >= 0) & (inside < chosen.shape)).all():
            chosen[tuple(inside)] = True
    labels = np.broadcast_to(np.nan_to_num(layers.get("conncomp", 1)), cycles.shape)
    return CellSample(
        places=(np.argwhere(chosen) + corner).T,
        cycles=cycles[:, chosen],
        doubt=doubts.doubt_from_layers(layers, cycles)[:, chosen],
        labels=labels[:, chosen].astype(np.int64),
        jump_share=doubts.jump_share(cycles),
    )


def tie_pairs(
    network: Network, reference: Pixel | None, samples: list[CellSample], *, warn: bool = True
) -> Ties:
    """Find each pair's constant and, unless it is given, the reference."""
    places, cycles, doubt, labels = (
        np.concatenate([getattr(sample, name) for sample in samples], axis=1)
        for name in ("places", "cycles", "doubt", "labels")
    )
    valid = np.isfinite(cycles)
    if reference is not None:
        point = int(np.equal(places.T, reference).all(axis=1).argmax())
        check_reference(network, reference, valid[:, point], valid.any(axis=1))
    elif not valid.any():
        raise ValueError(
            "found no data in the windows that were searched for a reference point; "
            "give one with reference=(row, column)"
        )
    main_label = _commonest(labels, valid & (labels > 0))
    pair_doubt = doubts.doubt_from_span(network) + doubts.doubt_from_jumps(
        np.mean([sample.jump_share for sample in samples], axis=0)
    )
    doubt += pair_doubt[:, None] + doubts.doubt_from_labels(labels, main_label[:, None])
    drifting = drifting_pairs(network, places, np.where(labels > 0, cycles, np.nan), warn=warn)
    given, cycles = cycles, np.where(drifting[:, None], np.nan, cycles)
    offset = _find_offsets(network, cycles, doubt)
    trend = fit_network(network, cycles - offset[:, None], doubt).trend
    usual_trend = _commonest(trend, valid)
    misfit = fit_network(network, cycles - offset[:, None], doubt, usual_trend).misfit
    if reference is None:
        point = _best_pixel(valid, doubt + np.abs(misfit))
    at_reference = given[:, point].astype(float) - misfit[:, point]
    shift = np.nan_to_num(np.rint(at_reference))
    labelled = np.isfinite(cycles) & (labels > 0)
    count = np.where(labelled.any(axis=1), labelled.sum(axis=1), np.nan)
    return Ties(
        offset=np.where(np.isfinite(cycles).any(axis=1), offset, np.nan),
        main_label=main_label,
        doubt=pair_doubt,
        usual_trend=usual_trend,
        shift=shift,
        reference_phase=(2 * np.pi * (at_reference - shift)).astype(np.float32),
        reference=(int(places[0, point]), int(places[1, point])),
        wrong_share=(labelled & (np.abs(misfit) > 0.5)).sum(axis=1) / count,
        agreement=np.abs((labelled * np.exp(2j * np.pi * misfit)).sum(axis=1)) / count,
    )


def check_reference(
    network: Network, reference: Pixel, valid_there: np.ndarray, has_data: np.ndarray
) -> None:
    """Raise unless the reference has data in every pair that is not empty."""
    lacking = np.flatnonzero(~valid_there & (has_data | ~has_data.any()))
    if lacking.size:
        raise ValueError(
            f"the reference point at row {reference[0]}, column {reference[1]} has no data in "
            f"{lacking.size} of {has_data.size} pairs, such as {network.name(lacking[0])}; "
            "choose another, or leave reference= out to have one chosen"
        )


def _best_pixel(valid: np.ndarray, penalty: np.ndarray) -> int:
    """Of the pixels with data in the most pairs, the one with the least penalty."""
    return int(np.lexsort(((penalty * valid).sum(axis=0), -valid.sum(axis=0)))[0])


def _find_offsets(network: Network, cycles: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Start from one good pixel, and move each pair to where most of the others fit."""
    valid = np.isfinite(cycles)
    weights = doubts.weigh(doubt) * valid
    offset = np.nan_to_num(cycles[:, _best_pixel(valid, doubt)])
    for _ in range(_ROUNDS):
        misfit = fit_network(network, cycles - offset[:, None], doubt).misfit
        # A median would fall between the two sides of an error that splits a pair in half.
        fraction = np.angle((weights * np.exp(2j * np.pi * misfit)).sum(axis=1)) / (2 * np.pi)
        whole = _commonest(np.rint(misfit - fraction[:, None]), weights)
        offset = (offset + fraction + whole).astype(np.float32)
    return offset


def _commonest(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The value with the most weight in each row."""
    rows = (np.unique(row, return_inverse=True) for row in values)
    return np.array(
        [kinds[np.bincount(kind, w).argmax()] for (kinds, kind), w in zip(rows, weights)]
    )
