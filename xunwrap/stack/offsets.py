"""Each pair's constant phase offset, and the reference point, estimated from a sample of pixels.

An unwrapped pair is known only up to a constant, which must be removed before loops can close.
Taking it from one reference pixel would put that pixel's noise and unwrapping errors into every
loop, so it is fitted to the whole sample.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xunwrap.data.places import Pixel
from xunwrap.estimate.residues import phasors
from xunwrap.stack import error_probability
from xunwrap.stack.closure_phase import to_cycles
from xunwrap.stack.network import Network
from xunwrap.stack.network_fit import fit_network
from xunwrap.stack.ramps import pairs_with_ramps

_SAMPLES_PER_CELL = 128
"""A judgement. More take time and memory; fewer leave the patches of `ramps` too few samples."""
_LOOP_VALUES = 2**20  # the closure phases that the first offsets come from
_ROUNDS = 3
"""Refinements of the offsets, each costing one fit of the sample. With too few, the starting
pixel's noise stays in the offsets (`test_noise_is_not_turned_into_spikes`)."""


@dataclass(frozen=True)
class CellSample:
    """Some pixels of one cell. The arrays are (pair, pixel), unless noted."""

    positions: np.ndarray
    """(2, pixel): the rows and columns in the image."""
    cycles: np.ndarray
    """The unwrapped phase in cycles."""
    p_error: np.ndarray
    """From `error_probability.from_layers`."""
    labels: np.ndarray
    """The connected components; all 1 if the stack has none."""
    jump_fraction: np.ndarray
    """(pair,), over the whole cell."""


@dataclass(frozen=True)
class SampleFit:
    """What the sample gives for the image as a whole. The arrays are (pair,)."""

    offset: np.ndarray
    """The cycles to subtract for most loops to close. NaN leaves the pair uncorrected."""
    main_label: np.ndarray
    """The connected component with the most samples."""
    p_error: np.ndarray
    """The terms of `error_probability` that are the same at every pixel."""
    baseline_trend: np.ndarray
    """The commonest `Fit.trend`."""
    shift: np.ndarray
    """The whole cycles to subtract for the reference point to lie within half a cycle of 0."""
    reference_phase: np.ndarray
    """The fitted phase that is then left at the reference point, in radians."""
    reference: Pixel
    reference_label: np.ndarray
    """The reference point's connected component, or the main one where it has none."""
    error_fraction: np.ndarray
    """The fraction of the pair's labelled samples whose misfit exceeds half a cycle."""
    agreement: np.ndarray
    """|mean of exp(2π i misfit)| over those samples: 1 for an exact fit, and near 0 for noise."""


def sample_cell(
    corner: Pixel, layers: Mapping[str, np.ndarray], reference: Pixel | None
) -> CellSample:
    """Return evenly spaced pixels with data in the cell at `corner`, and the reference if
    it is inside.
    """
    cycles = to_cycles(layers)
    chosen = np.isfinite(cycles).any(axis=0)
    candidates = np.flatnonzero(chosen)
    # An odd step visits all columns of a full cell, whereas an even one would repeat a few.
    step = (candidates.size // _SAMPLES_PER_CELL) | 1
    chosen.flat[np.delete(candidates, np.s_[::step])] = False
    if reference is not None:
        inside = np.subtract(reference, corner)
        if ((inside >= 0) & (inside < chosen.shape)).all():
            chosen[tuple(inside)] = True
    labels = np.broadcast_to(np.nan_to_num(layers.get("conncomp", 1)), cycles.shape)
    return CellSample(
        positions=(np.argwhere(chosen) + corner).T,
        cycles=cycles[:, chosen],
        p_error=error_probability.from_layers(layers, cycles)[:, chosen],
        labels=labels[:, chosen].astype(np.int64),
        jump_fraction=error_probability.jump_fraction(cycles),
    )


def fit_sample(
    network: Network,
    reference: Pixel | None,
    samples: list[CellSample],
    *,
    warn: bool = True,
    is_given: bool = True,
) -> SampleFit:
    """Estimate each pair's offset and, unless it is given, choose the reference point.

    The point chosen has data in the most pairs, and then the least Σ (`p_error` + |misfit|).
    `warn` is for `pairs_with_ramps`. A point that lacks data is replaced, unless it `is_given`.
    """
    positions, cycles, p_error, labels = (
        np.concatenate([getattr(sample, name) for sample in samples], axis=1)
        for name in ("positions", "cycles", "p_error", "labels")
    )
    valid = np.isfinite(cycles)
    if reference is not None:
        point = int(np.equal(positions.T, reference).all(axis=1).argmax())
        try:
            check_reference(network, reference, valid[:, point], valid.any(axis=1))
        except ValueError as error:
            if is_given:
                raise
            warnings.warn(f"{str(error).partition(';')[0]}, so another is chosen", stacklevel=1)
            reference = None
    if reference is None and not valid.any():
        raise ValueError(
            "found no data in the windows that were searched for a reference point; "
            "give one with reference=(row, column)"
        )
    main_label = _commonest(labels, valid & (labels > 0))
    pair_p_error = error_probability.from_time_span(network) + error_probability.from_jumps(
        np.mean([sample.jump_fraction for sample in samples], axis=0)
    )
    p_error = np.add(p_error, pair_p_error[:, None], order="C")
    error_probability.add_component_term(p_error, labels, main_label)
    has_ramp = pairs_with_ramps(network, positions, np.where(labels > 0, cycles, np.nan), warn=warn)
    given, cycles = cycles, np.where(has_ramp[:, None], np.nan, cycles)
    offset = _find_offsets(network, cycles, p_error)
    trend = fit_network(network, cycles - offset[:, None], p_error).trend
    baseline_trend = _commonest(trend, valid)
    misfit = fit_network(network, cycles - offset[:, None], p_error, baseline_trend).misfit
    if reference is None:
        point = _best_pixel(valid, p_error + np.abs(misfit))
    at_reference = given[:, point].astype(float) - misfit[:, point]
    shift = np.nan_to_num(np.rint(at_reference))
    labelled = np.isfinite(cycles) & (labels > 0)
    count = np.where(labelled.any(axis=1), labelled.sum(axis=1), np.nan)
    return SampleFit(
        offset=np.where(np.isfinite(cycles).any(axis=1), offset, np.nan),
        main_label=main_label,
        p_error=pair_p_error,
        baseline_trend=baseline_trend,
        shift=shift,
        reference_phase=(2 * np.pi * (at_reference - shift)).astype(np.float32),
        reference=(int(positions[0, point]), int(positions[1, point])),
        reference_label=np.where(labels[:, point] > 0, labels[:, point], main_label),
        error_fraction=(labelled & (np.abs(misfit) > 0.5)).sum(axis=1) / count,
        agreement=np.abs((labelled * phasors(2 * np.pi * misfit)).sum(axis=1)) / count,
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
    """Return the pixel with the least penalty, among those with data in the most pairs."""
    return int(np.lexsort(((penalty * valid).sum(axis=0), -valid.sum(axis=0)))[0])


def _find_offsets(network: Network, cycles: np.ndarray, p_error: np.ndarray) -> np.ndarray:
    """Return each pair's offset in cycles, starting from its phase at the best pixel.

    That pixel's noise could lead the fit astray, so it is first taken out. Each round then fits the
    network, and adds the weighted circular mean of the pair's misfits and the weighted mode of
    their whole cycles.
    """
    valid = np.isfinite(cycles)
    weights = error_probability.log_odds(p_error) * valid
    offset = np.nan_to_num(cycles[:, _best_pixel(valid, p_error)])
    _close_mean_loops(network, cycles, offset)
    for _ in range(_ROUNDS):
        misfit = fit_network(network, cycles - offset[:, None], p_error).misfit
        # A median would fall between the two sides of an error that splits a pair in half.
        fraction = np.angle((weights * phasors(2 * np.pi * misfit)).sum(axis=1)) / (2 * np.pi)
        whole = _commonest(np.rint(misfit - fraction[:, None]), weights)
        offset = (offset + fraction + whole).astype(np.float32)
    return offset


def _close_mean_loops(network: Network, cycles: np.ndarray, offset: np.ndarray) -> None:
    """Turn each `offset`, the worst first, so that its loops' mean phasors have a real sum."""
    loops = network.loops.tocsc()
    closure = (
        loops
        @ (cycles - offset[:, None])[:, :: loops.shape[0] * cycles.shape[1] // _LOOP_VALUES + 1]
    )
    means = np.nansum(np.exp(2j * np.pi * closure), axis=1)
    for _ in range(_ROUNDS):
        totals = abs(loops).T @ means.real + 1j * (loops.T @ means.imag)
        for pair in np.argsort(totals.real - np.abs(totals)):
            own = slice(*loops.indptr[pair : pair + 2])
            rows, signs = loops.indices[own], loops.data[own]
            turn = np.angle(np.sum(means[rows].real + 1j * signs * means[rows].imag))
            means[rows] *= np.exp(-1j * signs * turn)
            offset[pair] += turn / (2 * np.pi)


def _commonest(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mode of each row."""
    distinct = [np.unique(row) for row in values]
    totals = (np.bincount(k.searchsorted(row), w) for k, row, w in zip(distinct, values, weights))
    return np.array([k[total.argmax()] for k, total in zip(distinct, totals)])
