"""Detection of phase ramps in the closure phase, as left by detrending each pair separately.

Unwrapping errors add only whole cycles to a closure phase. A ramp takes it through every fraction
of a cycle, and rounding it would put errors into correct pairs. Two heuristic tests look for ramps:
`_varies_between_patches` for gentle or curved ones, and `_fits_a_plane` for steep, planar ones.
"""

import warnings

import numpy as np
from scipy import sparse

from xunwrap.estimate.residues import phasors
from xunwrap.stack.network import Network

_PATCH, _FEWEST_SAMPLES = 16, 5
"""A patch's side in pixels, and the samples that it needs, of the 8 or so that it gets.

Judgements: a ramp varies within a larger patch, and a smaller one has too few samples.
"""
_MIN_PATCH_COHERENCE = 0.7
"""The least |mean phasor| of a patch. 8 random phasors pass once in 50 times.

Lower takes noise for a ramp, and higher misses curved ramps (tests/stack/test_ramps.py).
"""
_DEVIATING_FRACTION = 0.05
"""The fraction of patches that may deviate.

Lower takes a local bias for a ramp, and higher misses curved ramps (tests/stack/test_ramps.py).
"""
_LOOPS_PER_PAIR = 4
"""A judgement: testing more loops costs time in a dense network, and fewer can skip a pair."""


def pairs_with_ramps(
    network: Network, positions: np.ndarray, cycles: np.ndarray, *, warn: bool = True
) -> np.ndarray:
    """Return True for each pair in a loop whose closure phase has a ramp.

    With `warn`, warns of any.

    `cycles` is the phase as (pair, sample), and `positions` the rows and columns as (2, sample).
    """
    loops = network.loops[:: 1 + network.loops.shape[0] // (_LOOPS_PER_PAIR * len(cycles))]
    closures = loops @ cycles
    ramps = _varies_between_patches(positions, closures) | _fits_a_plane(positions, closures)
    has_ramp = abs(loops).T @ ramps > 0
    if warn and has_ramp.any():
        warnings.warn(
            f"{has_ramp.sum()} of {has_ramp.size} pairs, such as "
            f"{network.name(has_ramp.argmax())}, are not corrected, as their closure phase has a "
            "ramp across the image; if each pair was detrended, close the loops before detrending",
            stacklevel=1,
        )
    return has_ramp


def _varies_between_patches(positions: np.ndarray, closures: np.ndarray) -> np.ndarray:
    """Tell for each row of `closures`, (loop, sample) in cycles, whether too many patches deviate.

    A patch deviates if its phasors agree, and their mean is over a third of a cycle from that of
    the whole loop.
    """
    patch = np.unique(positions // _PATCH, axis=1, return_inverse=True)[1].ravel()
    to_patches = sparse.csr_array((np.ones(patch.size, np.float32), (np.arange(patch.size), patch)))
    counts, sums = np.isfinite(closures) @ to_patches, _phasors(closures) @ to_patches
    filled = counts >= _FEWEST_SAMPLES
    apart = np.abs(np.angle(sums * sums.sum(axis=1, keepdims=True).conj())) > 2 * np.pi / 3
    deviating = np.count_nonzero(
        filled & apart & (np.abs(sums) > _MIN_PATCH_COHERENCE * counts), axis=1
    )
    return deviating > 1 + _DEVIATING_FRACTION * filled.sum(axis=1)


def _fits_a_plane(positions: np.ndarray, closures: np.ndarray) -> np.ndarray:
    """Tell for each loop whether removing a least-squares plane makes its phasors agree
    much better.

    |Σ phasors| must grow to twice its size plus 4 √n, where √n is what n random phasors give.
    """
    known, terms = np.isfinite(closures), np.vstack([positions / 1e3, np.ones(positions.shape[1])])
    normal = (known @ (terms[:, None] * terms).reshape(9, -1).T).reshape(-1, 3, 3)
    coefficients = np.linalg.pinv(normal) @ (np.nan_to_num(closures) @ terms.T)[..., None]
    plane = coefficients[..., 0] @ terms
    before, after = (np.abs(_phasors(c).sum(axis=1)) for c in (closures, closures - plane))
    return after > 2 * before + 4 * np.sqrt(known.sum(axis=1))


def _phasors(cycles: np.ndarray) -> np.ndarray:
    return np.nan_to_num(phasors(2 * np.pi * cycles.astype(np.float32)))
