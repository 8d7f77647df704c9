"""Finding the pairs whose loops cannot close, because each had a ramp of its own taken out.

The closure phase of such a loop drifts across the image through any fraction of a cycle, whereas
unwrapping errors only add whole cycles. Rounding it would put errors into correct pairs.
"""

import warnings

import numpy as np
from scipy import sparse

from xunwrap.estimate.residues import phasors
from xunwrap.stack.network import Network

_PATCH, _FEWEST_SAMPLES = 16, 5
_STEADY = 0.7  # the length of a patch's mean phasor; that of 8 random ones passes once in 50 times
_DRIFTING_SHARE = 0.05
_LOOPS_A_PAIR = 4  # more would only cost time in a dense network


def drifting_pairs(
    network: Network, places: np.ndarray, cycles: np.ndarray, *, warn: bool = True
) -> np.ndarray:
    """The pairs in a loop that drifts, from `cycles` (pair, sample) at `places` (2, sample).

    With `warn`, it warns if there are any.
    """
    loops = network.loops[:: 1 + network.loops.shape[0] // (_LOOPS_A_PAIR * len(cycles))]
    closures = loops @ cycles
    drifting = abs(loops).T @ (_wanders(places, closures) | _tilts(places, closures)) > 0
    if warn and drifting.any():
        warnings.warn(
            f"{drifting.sum()} of {drifting.size} pairs, such as "
            f"{network.name(drifting.argmax())}, are left unmended, as their closure phase drifts "
            "across the image; if each pair was detrended, close the loops before detrending",
            stacklevel=1,
        )
    return drifting


def _wanders(places: np.ndarray, closures: np.ndarray) -> np.ndarray:
    """Whether, in 5% of the patches, a loop is steady and a third of a cycle from its mean."""
    patch = np.unique(places // _PATCH, axis=1, return_inverse=True)[1].ravel()
    to_patches = sparse.csr_array((np.ones(patch.size, np.float32), (np.arange(patch.size), patch)))
    counts, sums = np.isfinite(closures) @ to_patches, _phasors(closures) @ to_patches
    filled = counts >= _FEWEST_SAMPLES
    apart = np.abs(np.angle(sums * sums.sum(axis=1, keepdims=True).conj())) > 2 * np.pi / 3
    off = np.count_nonzero(filled & apart & (np.abs(sums) > _STEADY * counts), axis=1)
    return off > 1 + _DRIFTING_SHARE * filled.sum(axis=1)


def _tilts(places: np.ndarray, closures: np.ndarray) -> np.ndarray:
    """Whether a loop's phase is steady only once a plane is taken out, as under a steep ramp."""
    known, terms = np.isfinite(closures), np.vstack([places / 1e3, np.ones(places.shape[1])])
    normal = (known @ (terms[:, None] * terms).reshape(9, -1).T).reshape(-1, 3, 3)
    plane = (np.linalg.pinv(normal) @ (np.nan_to_num(closures) @ terms.T)[..., None])[
        ..., 0
    ] @ terms
    before, after = (np.abs(_phasors(c).sum(axis=1)) for c in (closures, closures - plane))
    return after > 2 * before + 4 * np.sqrt(known.sum(axis=1))


def _phasors(cycles: np.ndarray) -> np.ndarray:
    return np.nan_to_num(phasors(2 * np.pi * cycles.astype(np.float32)))
