"""The selection of pairs for each pixel's time series, and the rules for accepting its velocity.

A pair is *trusted* at a pixel where it is labelled, or everywhere if the stack has no `conncomp`.
Only trusted pairs are inverted. By a heuristic, the velocity is accepted if:

1. the temporal coherence reaches a threshold;
2. two in three of the pairs with data are trusted, since a few pairs of noise fit some series;
3. their design matrix has at least half the rank of the whole network's;
4. where only untrusted pairs span a gap in time, they agree with steady motion to within a cycle.
   They then set the offset between the pieces on either side, and have no other influence.
"""

from collections.abc import Mapping

import numpy as np

from xunwrap.estimate.phasor import valid_pixels
from xunwrap.series.inversion import Elimination, Inversion, Observations, invert
from xunwrap.stack.network import Network

_MIN_PAIR_FRACTION, _MIN_RANK_FRACTION = 2 / 3, 1 / 2
"""Rules 2 and 3. Higher leaves more good pixels without a velocity, and lower gives noise one
(`test_noise_gets_no_velocity_even_where_few_pairs_fit_it`), or a pixel with few dates
(`test_a_velocity_needs_half_the_rank_of_the_network`)."""
_UNTRUSTED_WEIGHT = 1e-6
"""The relative weight of untrusted pairs in rule 4. Any value will do that is negligible beside 1
and well above float64 rounding."""


def trusted_pixels(layers: Mapping[str, np.ndarray]) -> np.ndarray:
    """True where a pair is trusted, as (pair, y, x), or as (y, x) if all pairs are alike."""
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
    """`invert`, with NaN for the rate and its error where the rules do not accept them."""
    result = invert(network, plan, pairs)
    with_data = np.zeros(result.pair_count.shape, np.float32)
    for pair in np.flatnonzero(np.isfinite(pairs.offset)):
        with_data += np.isfinite(pairs.phase[pair])
    full_rank = network.dates.size - network.pieces.max() - 1
    accepted = result.temporal_coherence >= min_temporal_coherence
    accepted &= result.pair_count >= _MIN_PAIR_FRACTION * with_data - 1e-3
    accepted &= result.rank >= _MIN_RANK_FRACTION * full_rank
    disconnected = np.flatnonzero(
        accepted & (result.rank < full_rank) & (result.pair_count < with_data)
    )
    if disconnected.size:
        accepted[disconnected] = _span_gaps(network, plan, pairs, result, disconnected)
    result.rate[~accepted] = result.rate_std[~accepted] = np.nan
    return result


def _span_gaps(
    network: Network, plan: Elimination, pairs: Observations, result: Inversion, pixels: np.ndarray
) -> np.ndarray:
    """Apply rule 4 at the indices `pixels`, updating `result`. Returns where the rule holds."""
    phase, coherence, reliability, trusted = (layer[:, pixels] for layer in pairs[:4])
    used = trusted & np.isfinite(phase) & np.isfinite(pairs.offset)[:, None]
    # A date in no trusted pair stays NaN.
    reached = abs(network.incidence) @ used.astype(np.float32) > 0
    phase[~(reached[network.first] & reached[network.second])] = np.nan
    # The reliability of unlabelled pairs is ignored: it is low after a correction by closure too.
    subset = Observations(
        phase, coherence, np.where(trusted, reliability, 1), trusted, pairs.offset
    )
    joined = invert(network, plan, subset, _UNTRUSTED_WEIGHT)
    agrees = ~(np.abs(joined.phase - result.phase[:, pixels]) > 2 * np.pi).any(axis=0)
    taken = agrees & (joined.rank > result.rank[pixels])
    for old, new in zip(result[:3], joined):
        old[..., pixels[taken]] = new[..., taken]
    return agrees
