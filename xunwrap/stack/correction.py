"""Correction of unwrapping errors from closure phase, for one block of a stack.

In each cell:

1. Subtract each pair's constant offset, and find the pixels with a loop that does not close.
2. Fit one phase per date at those pixels (`network_fit`), and round each pair's misfit to cycles.
3. Subtract those cycles, and revise the reliability and the connected components.

Arrays are (pair, y, x), phases are in cycles unless noted, and NaN is no-data.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from xunwrap.kernels.jit import kernel
from xunwrap.kernels.pointwise import f32
from xunwrap.kernels.smooth import stack_mean
from xunwrap.stack import error_probability
from xunwrap.stack.closure_phase import NEAR_INTEGER, in_changed_loops, to_cycles, unclosed_loops
from xunwrap.stack.network import Network
from xunwrap.stack.network_fit import fit_network
from xunwrap.stack.offsets import SampleFit
from xunwrap.stack.pixel_fit import put_columns

CELL = 64
"""The side of a cell in pixels. No filter reaches beyond a cell, so blocks need no overlap.

A judgement: larger cells have fewer pixels at an edge, but the smallest block needs more memory.
"""

MIN_PROBABILITY = f32(0.7)
"""The least probability that a correction is right, for a pixel to stay in its component.

Lower keeps guesses labelled (`test_an_ambiguous_correction_unlabels_the_whole_loop`), and higher
unlabels more corrections that are right.
"""


def correct_block(
    layers: Mapping[str, np.ndarray], network: Network, sample_fit: SampleFit
) -> dict[str, np.ndarray]:
    """Return the corrected layers, and the counts of unclosed loops.

    Phase is in radians, in and out.
    """
    shape = layers["unwrapped_phase"].shape
    block: dict[str, np.ndarray] = {}
    for top, left in product(range(0, shape[1], CELL), range(0, shape[2], CELL)):
        window = np.s_[..., top : top + CELL, left : left + CELL]
        cell = _correct_cell(
            {name: layer[window] for name, layer in layers.items()}, network, sample_fit
        )
        for name, part in cell.items():
            if part.ndim == 1:
                block[name] = block.get(name, 0) + part
            else:
                if name not in block:
                    block[name] = np.empty(shape[-part.ndim :], part.dtype)
                block[name][window] = part
    return block


def _correct_cell(
    layers: Mapping[str, np.ndarray], network: Network, sample_fit: SampleFit
) -> dict[str, np.ndarray]:
    cycles = to_cycles(layers)
    cycles -= sample_fit.offset[:, None, None]
    is_open, *before = unclosed_loops(network, cycles)
    after, errors, cell = before, np.zeros_like(cycles), {}
    if "conncomp" in layers:
        labels = layers["conncomp"]
        labels = np.nan_to_num(labels) if labels.dtype.kind == "f" else labels
        cell["conncomp"] = labels.astype(np.uint32, order="C")
    cell["reliability"] = layers.get("reliability", np.isfinite(cycles)).astype(f32, order="C")
    # A pixel whose listed loops lack data is fitted too, since it may still have longer loops.
    if is_open.any() and (suspect := is_open & (np.isfinite(cycles).sum(axis=0) > 1)).any():
        p_error = error_probability.from_layers(layers, cycles)
        p_error += sample_fit.p_error[:, None, None]
        if "conncomp" in layers:
            error_probability.add_component_term(p_error, cell["conncomp"], sample_fit.main_label)
        misfit, margin = _fit(network, cycles, p_error, sample_fit, np.flatnonzero(suspect))
        errors = _round_misfits(cycles, misfit)
        if errors.any():
            _, *after = unclosed_loops(network, cycles - errors)
            involved = in_changed_loops(network, errors)
            _revise_reliability(cell, cycles, errors, involved, misfit, margin)
    phase = np.array(layers["unwrapped_phase"], f32, order="C")
    _subtract(phase.reshape(len(phase), -1), errors.reshape(len(phase), -1), sample_fit.shift)
    for when, (per_pixel, per_pair) in (("before", before), ("after", after)):
        cell |= {f"unclosed_loops_{when}": per_pixel, f"closure_errors_{when}": per_pair}
    return cell | {"unwrapped_phase": phase}


def _fit(
    network: Network,
    cycles: np.ndarray,
    p_error: np.ndarray,
    sample_fit: SampleFit,
    pixels: np.ndarray,
) -> list[np.ndarray]:
    """Return `Fit.misfit` and `Fit.margin` as (pair, y, x): 0 except at the flat indices
    `pixels`.
    """
    chosen = [image.reshape(len(image), -1).take(pixels, axis=1) for image in (cycles, p_error)]
    fit = fit_network(network, chosen[0], chosen[1], sample_fit.baseline_trend)
    images = np.zeros((2, len(cycles), cycles[0].size), f32)
    for image, values in zip(images, (fit.misfit, fit.margin)):
        put_columns(image, pixels, values)
    return list(images.reshape(2, *cycles.shape))


def _round_misfits(cycles: np.ndarray, misfit: np.ndarray) -> np.ndarray:
    """Return the unwrapping errors: each misfit rounded to whole cycles, unless that makes a spike.

    Noise alone carries some misfits past half a cycle. So a pixel whose misfit is not
    `NEAR_INTEGER` takes the rounded mean error of the 5 x 5 pixels around it, if that brings it
    nearer to their mean corrected phase.
    """
    errors = np.rint(misfit)
    mean_error, mean_phase = stack_mean(errors, cycles), stack_mean(cycles - errors, cycles)
    _adopt_neighbours(
        *(image.reshape(-1) for image in (errors, mean_error, mean_phase, cycles, misfit))
    )
    return errors


def _revise_reliability(cell: dict[str, np.ndarray], *images: np.ndarray) -> None:
    """Update the cell's `reliability` and `conncomp` in place, by a heuristic.

    A fitted ambiguity is right with the probability P = 1 / (1 + exp(-margin)).

    1. A corrected pair gets the reliability P max(1 - 2 n², 1/2), where n = misfit - error.
    2. Another pair in a loop that the correction changes keeps its reliability, up to P.
    3. Either loses its label if P is under `MIN_PROBABILITY`.
    """
    cycles, errors, involved, misfit, margin = (image.reshape(-1) for image in images)
    odds_against = np.exp(np.minimum(-margin, f32(50)))
    labels = cell.get("conncomp", np.zeros(margin.size, np.uint32)).reshape(-1)
    reliability = cell["reliability"].reshape(-1)
    _revise(cycles, errors, involved, misfit, odds_against, labels, reliability)


@kernel
def _adopt_neighbours(
    errors: np.ndarray,
    mean_error: np.ndarray,
    mean_phase: np.ndarray,
    cycles: np.ndarray,
    misfit: np.ndarray,
) -> None:
    for i in range(errors.size):
        smoothest, neighbours = cycles[i] - mean_phase[i], np.rint(mean_error[i])
        smoother = abs(smoothest - neighbours) < abs(smoothest - errors[i])
        errors[i] = (
            neighbours if smoother & (abs(misfit[i] - errors[i]) > NEAR_INTEGER) else errors[i]
        )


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
        corrected, noise, old = errors[i] != 0, misfit[i] - errors[i], reliability[i]
        affected = (corrected | involved[i]) & (cycles[i] == cycles[i])
        probability = f32(1) / (f32(1) + odds_against[i]) if affected else f32(1)
        labels[i] *= np.uint32(probability >= MIN_PROBABILITY)
        # At a noise of half a cycle, two ambiguities are equally likely.
        new = probability * max(f32(1) - f32(2) * noise * noise, f32(0.5))
        reliability[i] = new if corrected else probability if probability < old else old


@kernel
def _subtract(phase: np.ndarray, errors: np.ndarray, shift: np.ndarray) -> None:
    """Subtract the cycles `errors`, (pair, pixel), and `shift`, (pair,), from radians in place."""
    for pair in range(phase.shape[0]):
        for i in range(phase.shape[1]):
            value = f32(phase[pair, i] - 2 * np.pi * (errors[pair, i] + shift[pair]))
            phase[pair, i] = value if abs(value) < np.inf else f32(np.nan)
