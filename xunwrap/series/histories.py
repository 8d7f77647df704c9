"""Each pixel's history, from a stack's pairs or from a series, and whether it can be trusted.

A pair is *trusted* at a pixel where it is labelled. In a stack without `conncomp`, it is trusted
unless loop closure has doubted it. It is *tied* if it also has the label of the reference. Only
trusted pairs are inverted. By a heuristic, a history is accepted if:

1. its temporal coherence reaches a threshold;
2. two in three of the pairs with data are trusted, since a few pairs of noise fit some series;
3. their design matrix has at least half the rank of the whole network's;
4. where only untrusted pairs span a gap in time, they agree with the model to half a cycle.
   They then set the offset between the subsets on either side, and have no other influence;
5. without labels and with few loops, its mean coherence is above that of noise.

A pixel is *joined* to the reference if its tied pairs alone meet rule 3. Its other pairs are then
used only if they agree with those. `surroundings` judges the pixels that are not joined.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xunwrap.estimate.phasor import check_coherence, valid_pixels
from xunwrap.series.inversion import Elimination, Inversion, Observations, invert, plan_elimination
from xunwrap.series.model import YEAR, Model
from xunwrap.stack.correction import MIN_PROBABILITY
from xunwrap.stack.network import Network

Columns = Mapping[str, np.ndarray]
"""Layers as (pair or date, pixel). One that all pairs share has a single row."""

_MIN_PAIR_FRACTION, _MIN_RANK_FRACTION = 2 / 3, 1 / 2
"""Rules 2 and 3. Higher leaves more good pixels without a velocity, and lower gives noise one
(`test_noise_gets_no_velocity_even_where_few_pairs_fit_it`), or a pixel with few dates
(`test_a_velocity_needs_half_the_rank_of_the_network`)."""
_UNTRUSTED_WEIGHT = 1e-6
"""The relative weight of untrusted pairs in rule 4. Any value will do that is negligible beside 1
and well above float64 rounding."""
_NOISE_VARIANCE = np.pi**2 / 3  # of a uniform phase, for the offsets of rule 4
_FEW_LOOPS = 0.25
"""Rule 5: 1 − rank / pairs. Below it pure noise reaches a temporal coherence of about 0.7."""


class Histories(NamedTuple):
    """The first three are as in `Inversion`. The last axis is the pixels."""

    values: np.ndarray
    subset: np.ndarray
    drift: np.ndarray
    gaps: np.ndarray
    """(date − 1, pixel): the intervals that no trusted pair spans."""
    accepted: np.ndarray
    joined: np.ndarray
    figures: dict[str, np.ndarray]
    """Further maps for the result."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """Histories in radians, by inverting a network."""

    network: Network
    is_weighted: bool
    min_temporal_coherence: float
    noise_coherence: float
    has_hub: bool
    """Whether the images are dates, each taken as a pair with a first date that is made up."""
    is_closed: bool
    """Whether there is a `reliability` that loop closure has revised."""

    @cached_property
    def plan(self) -> Elimination:
        return plan_elimination(self.network)

    @property
    def unit(self) -> str:
        return "dates" if self.has_hub else "pairs"

    def name(self, pair: int) -> str:
        """Return a pair's dates, or a date without the one that is made up."""
        name = self.network.name(pair)
        return name.partition("_")[2] if self.has_hub else name

    @property
    def has_few_loops(self) -> bool:
        return self.full_rank > (1 - _FEW_LOOPS) * self.network.first.size

    @property
    def full_rank(self) -> int:
        return self.network.dates.size - self.network.pieces.max() - 1

    def values(self, layers: Columns) -> np.ndarray:
        """Return the unwrapped phase, with NaN where it is masked."""
        phase, mask = layers["unwrapped_phase"], layers.get("mask")
        return phase if mask is None else np.where(valid_pixels(mask, mask=mask), phase, np.nan)

    def usable(self, layers: Columns) -> np.ndarray:
        """Return (pair, pixel), true where a pair has data and is trusted."""
        usable = np.isfinite(self.values(layers))
        if "conncomp" in layers:
            return usable & (layers["conncomp"] > 0)
        return usable & ~(layers["reliability"] < MIN_PROBABILITY) if self.is_closed else usable

    def observations(self, layers: Columns, offset: np.ndarray) -> Observations:
        phase = self.values(layers)
        if "coherence" in layers:
            check_coherence(phase, layers["coherence"], layers.get("mask"))
        ones, weights = np.ones((1, phase.shape[1]), np.float32), layers if self.is_weighted else {}
        coherence, reliability = (weights.get(name, ones) for name in ("coherence", "reliability"))
        trusted = self.usable(layers) & np.isfinite(offset)[:, None]
        return Observations(phase, coherence, reliability, trusted, offset)

    def histories(
        self, layers: Columns, offset: np.ndarray, labels: np.ndarray | None, model: Model
    ) -> Histories:
        """Invert each pixel's pairs, and judge the result by the rules above.

        `offset` and `labels` are each pair's phase and component at the reference.
        """
        pairs = self.observations(layers, offset)
        joined = np.ones(pairs.phase.shape[1], bool)
        if labels is not None:
            pairs = self._follow_components(pairs, layers["conncomp"] == labels[:, None], joined)
        found = self._invert(pairs)
        with_data = np.isfinite(pairs.phase)[np.isfinite(offset)].sum(axis=0, dtype=np.uint32)
        accepted = found.temporal_coherence >= self.min_temporal_coherence
        accepted &= found.pair_count >= _MIN_PAIR_FRACTION * with_data - 1e-3
        accepted &= found.rank >= _MIN_RANK_FRACTION * self.full_rank
        if "coherence" in layers and "conncomp" not in layers:
            at = np.flatnonzero(found.rank > (1 - _FEW_LOOPS) * found.pair_count)
            total = np.nansum(layers["coherence"][:, at] * pairs.trusted[:, at], axis=0)
            accepted[at] &= total >= self.noise_coherence * found.pair_count[at]
        gaps = np.isnan(found.drift) & (found.pair_count > 0)
        dates = (found.subset > 0).sum(axis=0, dtype=np.uint16) + self.has_hub
        figures = {
            "temporal_coherence": found.temporal_coherence,
            "pair_count": found.pair_count,
            "gap_count": np.maximum(gaps.sum(axis=0, dtype=np.uint16), dates - found.rank - 1),
        }
        at = np.flatnonzero(accepted & (dates - found.rank > 1) & (found.pair_count < with_data))
        if at.size:
            accepted[at] = self._span_gaps(pairs, found, at, model)
        return Histories(*found[:3], gaps, accepted, joined & (found.pair_count > 0), figures)

    def _invert(self, pairs: Observations, untrusted_weight: float = 0) -> Inversion:
        found = invert(self.network, self.plan, pairs, untrusted_weight)
        if not self.has_hub:
            return found
        subset = np.minimum(found.subset[1:], 1)  # The hub joins all dates that have data.
        return found._replace(phase=found.phase[1:], subset=subset, drift=found.drift[1:])

    def _follow_components(
        self, pairs: Observations, is_tied: np.ndarray, joined: np.ndarray
    ) -> Observations:
        """Fill `joined`, and at those pixels drop the untied pairs that cannot be confirmed."""
        network, untied = self.network, pairs.trusted & ~is_tied
        if not (mixed := untied.any(axis=0)).any():
            return pairs
        joined &= ~mixed
        least = _MIN_RANK_FRACTION * self.full_rank
        at = np.flatnonzero(mixed & ((pairs.trusted & is_tied).sum(axis=0) >= least))
        some = _at(pairs, at)
        tied = invert(network, self.plan, some._replace(trusted=some.trusted & ~untied[:, at]))
        joined[at] = tied.rank >= least
        first, second = tied.subset[network.first], tied.subset[network.second]
        fitted = tied.phase[network.second] - tied.phase[network.first] + pairs.offset[:, None]
        agrees = (first == second) & (first > 0) & (np.abs(some.phase - fitted) < np.pi)
        dropped = np.zeros_like(untied)
        dropped[:, at] = untied[:, at] & ~agrees & joined[at]
        phase = np.where(dropped, np.nan, pairs.phase)
        return pairs._replace(phase=phase, trusted=pairs.trusted & ~dropped)

    def _span_gaps(
        self, pairs: Observations, found: Inversion, at: np.ndarray, model: Model
    ) -> np.ndarray:
        """Apply rule 4 at the pixels `at`, updating `found`. Returns where the rule holds."""
        some, reached = _at(pairs, at), found.subset[:, at] > 0
        some.phase[~(reached[self.network.first] & reached[self.network.second])] = np.nan
        # The reliability of unlabelled pairs is ignored: it is low after a correction by closure.
        reliability = np.where(some.trusted, some.reliability, 1)
        spanned = self._invert(some._replace(reliability=reliability), _UNTRUSTED_WEIGHT)
        before = model.fit(found.phase[:, at], found.subset[:, at])
        change = np.abs(model.fit(spanned.phase, spanned.subset).history - before.history)
        agrees = ~(change > np.pi).any(axis=0)
        taken = agrees & (spanned.rank > found.rank[at])
        at = at[taken]
        is_new = np.isnan(found.drift[:, at]) & np.isfinite(spanned.drift[:, taken])
        found.drift[:, at] = np.where(is_new, _NOISE_VARIANCE, found.drift[:, at])
        found.phase[:, at], found.subset[:, at] = spanned.phase[:, taken], spanned.subset[:, taken]
        return agrees


@dataclass(frozen=True, eq=False)
class Dates:
    """Histories in metres, from a series. A pixel that had no velocity gets none."""

    baselines: np.ndarray | None
    """Those with which a DEM error has been taken out of the displacements. It is put back."""
    unit = "dates"

    def values(self, layers: Columns) -> np.ndarray:
        if self.baselines is None:
            return layers["displacement"]
        per_baseline = np.nan_to_num(layers["dem_error"] / metres_of_height(layers))
        return layers["displacement"] - self.baselines[:, None] * per_baseline

    def usable(self, layers: Columns) -> np.ndarray:
        trusted = np.isfinite(layers.get("velocity", np.float32(0)))
        return np.isfinite(layers["displacement"]) & trusted

    def histories(
        self, layers: Columns, offset: np.ndarray, labels: np.ndarray | None, model: Model
    ) -> Histories:
        values = self.values(layers) - offset[:, None]
        subset = np.isfinite(values) * np.nan_to_num(layers.get("subset", 1)).astype(np.uint16)
        subset = np.minimum(subset, len(subset))
        per_year = np.square(layers.get("drift", np.zeros_like(values[:1])))
        drift = (np.diff(model.dates) / YEAR)[:, None] * per_year
        enough = np.count_nonzero(subset, axis=0) >= _MIN_RANK_FRACTION * len(subset)
        accepted = self.usable(layers).any(axis=0) & enough
        joined = layers.get("joined", accepted[None])[0] == 1
        return Histories(values, subset, drift, np.zeros(drift.shape, bool), accepted, joined, {})


def metres_of_height(layers: Columns) -> np.ndarray:
    """Return R sin θ, the height that changes the range by one metre for each metre of baseline."""
    return layers["slant_range"] * np.sin(np.radians(layers["incidence"]))


def _at(pairs: Observations, pixels: np.ndarray) -> Observations:
    return Observations._make([*(layer[:, pixels] for layer in pairs[:4]), pairs.offset])
