"""Which pairs the time series of a pixel rests on, and whether its velocity is trusted.

A pair is trusted at a pixel where it has a label, if the stack has any. The rules are a heuristic.
A velocity is trusted if:

1. the temporal coherence reaches a threshold;
2. two in three of the pairs with data are trusted, since a few pairs of noise fit some series;
3. those fix at least half as many differences between dates as the whole network does;
4. where only untrusted pairs span a gap in time, they agree with steady motion to within a cycle.
   They then place the pieces on either side, and have no other influence.
"""

from collections.abc import Mapping

import numpy as np

from xunwrap.estimate.phasor import valid_pixels
from xunwrap.stack.inversion import Elimination, Inversion, Observations, invert
from xunwrap.stack.network import Network

_LEAST_PAIRS, _LEAST_RANK = 2 / 3, 1 / 2
_SPARE_WEIGHT = 1e-6


def trusted_pixels(layers: Mapping[str, np.ndarray]) -> np.ndarray:
    """True where a pair has a label. It may be one image for all pairs."""
    if "conncomp" in layers:
        return layers["conncomp"] > 0
    return np.ones(layers["unwrapped_phase"].shape[1:], bool)


def masked_phase(layers: Mapping[str, np.ndarray]) -> np.ndarray:
    """The unwrapped phase, with NaN where it is masked."""
    phase, mask = layers["unwrapped_phase"], layers.get("mask")
    return phase if mask is None else np.where(valid_pixels(mask, mask=mask), phase, np.nan)


def solve(
    network: Network, plan: Elimination, pairs: Observations, min_temporal_coherence: float
) -> Inversion:
    """`invert`, with NaN for the rate and its error where they are not trusted."""
    found = invert(network, plan, pairs)
    with_data = np.zeros(found.pair_count.shape, np.float32)
    for pair in np.flatnonzero(np.isfinite(pairs.offset)):
        with_data += np.isfinite(pairs.phase[pair])
    full_rank = network.dates.size - network.pieces.max() - 1
    trusted = found.temporal_coherence >= min_temporal_coherence
    trusted &= found.pair_count >= _LEAST_PAIRS * with_data - 1e-3
    trusted &= found.rank >= _LEAST_RANK * full_rank
    broken = np.flatnonzero(trusted & (found.rank < full_rank) & (found.pair_count < with_data))
    if broken.size:
        trusted[broken] = _span_gaps(network, plan, pairs, found, broken)
    found.rate[~trusted] = found.rate_std[~trusted] = np.nan
    return found


def _span_gaps(
    network: Network, plan: Elimination, pairs: Observations, found: Inversion, pixels: np.ndarray
) -> np.ndarray:
    """Apply rule 4 to these pixels of `found`, and tell at which it holds."""
    phase, coherence, reliability, trusted = (layer[:, pixels] for layer in pairs[:4])
    used = trusted & np.isfinite(phase) & np.isfinite(pairs.offset)[:, None]
    # A date that no trusted pair has stays without a value.
    reached = abs(network.incidence) @ used.astype(np.float32) > 0
    phase[~(reached[network.first] & reached[network.second])] = np.nan
    # Below the level of a label, reliability says little: a pair that was mended has it low too.
    some = Observations(phase, coherence, np.where(trusted, reliability, 1), trusted, pairs.offset)
    tied = invert(network, plan, some, _SPARE_WEIGHT)
    agrees = ~(np.abs(tied.phase - found.phase[:, pixels]) > 2 * np.pi).any(axis=0)
    taken = agrees & (tied.rank > found.rank[pixels])
    for old, new in zip(found[:3], tied):
        old[..., pixels[taken]] = new[..., taken]
    return agrees
