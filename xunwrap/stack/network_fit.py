"""Estimation of each pair's unwrapping error at a pixel, allowing for aliasing of long pairs.

Most errors are independent, and a weighted L1 fit (`pixel_fit`) finds them. But fast motion aliases
all long pairs alike, and that fit would then correct the few short pairs, which are right. A
heuristic handles this. A pair's *peers* are the pairs of a similar time span, itself included.

1. Fit with the log odds of `error_probability` as weights.
2. Where that corrects several pairs, fit again with weights that strongly favour short pairs.
3. Keep the second fit where its errors look like aliasing (`_aliased_pixels`).
4. No loop shows an error shared by all pairs that span a gap in time. So at aliased pixels, expect
   of each pair the mean error of its peers, and minimise the departures from that.

Arrays are (pair, pixel), phases are in cycles, and NaN is no-data.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import kernel
from xunwrap.stack.cycle_fit import fit_cycles
from xunwrap.stack.error_probability import log_odds
from xunwrap.stack.network import Network
from xunwrap.stack.pixel_fit import adjacency_of, fit_fractions, put_columns

_PEER_SPAN = 1.25
"""Pairs are peers if their time spans are within this factor.

Wider mixes aliased pairs with others (`test_aliasing_is_corrected_even_if_it_affects_most_pairs`),
and narrower leaves too few peers in an irregular network.
"""
_PATTERN_PAIRS, _PATTERN_SHARE = 3, 0.25
"""The least number and fraction of peers whose errors must have one sign to suggest aliasing.

Higher misses aliasing (`test_aliased_long_pairs_are_corrected_rather_than_one_short_pair`), and
lower can take independent errors for it. `benchmarks.closure` scores aliasing on "landslide".
"""


class Fit(NamedTuple):
    """The result for each pair and pixel, as float32."""

    misfit: np.ndarray
    """Observed minus fitted phase. It rounds to the unwrapping error of a pair with data."""
    margin: np.ndarray
    """The log odds of this solution against the best with one of the pair's dates a cycle away,
    or with all dates after some time within the pair."""
    trend: np.ndarray
    """`_trend` at aliased pixels, and 0 elsewhere."""


def fit_network(
    network: Network,
    cycles: np.ndarray,
    p_error: np.ndarray,
    baseline_trend: np.ndarray | None = None,
) -> Fit:
    """Fit one phase per date at each pixel, given each pair's prior probability of error.

    `baseline_trend`, (pair,), is the commonest `Fit.trend` in the image, which the pairs' offsets
    may have absorbed. Step 4 uses the trend in excess of it, and is left out if it is not given.
    """
    cycles, p_error = np.ascontiguousarray(cycles), np.ascontiguousarray(p_error)
    adjacency, valid = adjacency_of(network.first, network.second), np.isfinite(cycles)
    weights = log_odds(p_error) * valid
    misfit = fit_fractions(adjacency, cycles, weights)
    guess = np.rint(misfit)
    errors = fit_cycles(adjacency, guess, weights)

    forward = np.sign(network.second - network.first).astype(np.float32)[:, None]
    at = np.flatnonzero((errors != 0).sum(axis=0, dtype=np.uint16) > 1)
    l1_errors, known, short_weights = (array.take(at, axis=1) for array in (errors, valid, weights))
    # A judgement: a pair of half the span outweighs 16 others, and the clip bounds the range.
    short_weights *= _shortness(network).clip(1 / 8, 8)[:, None] ** 4
    trial = fit_cycles(adjacency, l1_errors, short_weights)
    aliased = _aliased_pixels(network, trial * forward, l1_errors, known)
    at, (trial, known, short_weights) = (
        at[aliased],
        (a.take(aliased, 1) for a in (trial, known, short_weights)),
    )

    trend, departures = np.zeros_like(errors), errors.copy()
    local_trend, expected = _trend(network, trial * forward, known), np.zeros_like(trial)
    if baseline_trend is not None:
        excess_trend = (local_trend - baseline_trend[:, None]) * (network.loop_count > 0)[:, None]
        expected = np.rint(excess_trend) * forward * known
        trial = fit_cycles(adjacency, trial - expected, short_weights)
        put_columns(
            weights,
            at,
            log_odds(p_error.take(at, 1) + np.abs(excess_trend - np.rint(excess_trend))) * known,
        )
    for array, values in ((trend, local_trend), (departures, trial), (errors, expected + trial)):
        put_columns(array, at, np.ascontiguousarray(values, np.float32))
    misfit += errors - guess
    return Fit(misfit, _margins(network, departures, weights), trend)


def _shortness(network: Network) -> np.ndarray:
    """Return the geometric mean of all time spans, divided by each pair's own."""
    return (np.exp(np.log(network.days).mean()) / network.days).astype(np.float32)


def _aliased_pixels(
    network: Network, trial: np.ndarray, first_errors: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """List the pixels at which to accept `trial`, the errors of the fit that favours short pairs.

    `trial` is signed as if each pair ran forward in time. `first_errors` are those of the first
    fit. Favouring short pairs spreads any error that they do have, so two things must hold:

    1. Among some pair's peers, enough errors have one sign: see `_PATTERN_PAIRS`.
    2. The first fit corrects at least 2 + 4 n long pairs, for n short ones; or else it corrects
       over 2 pairs more than `trial` has `_exceptions`. These numbers are judgements.
    """
    same_sign = np.abs(_sum_over_peers(network, trial.clip(-1, 1)))
    at = np.flatnonzero(same_sign.max(axis=0) >= _PATTERN_PAIRS)
    needed = np.maximum(
        _PATTERN_SHARE * _sum_over_peers(network, valid.take(at, 1)), _PATTERN_PAIRS
    )
    at = at[(same_sign.take(at, 1) >= needed).any(axis=0)]
    trial, corrected, valid = trial.take(at, 1), first_errors.take(at, 1) != 0, valid.take(at, 1)
    total, short = corrected.sum(axis=0), corrected[_shortness(network) >= 1].sum(axis=0)
    return at[(total - short >= 2 + 4 * short) | (_exceptions(network, trial, valid) + 2 < total)]


def _exceptions(network: Network, errors: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return, for each pixel, the number of pairs that contradict the best model of pure aliasing.

    In that model, pairs from some time span upward have errors of one sign, and no others do.
    """
    follows = errors * np.sign(errors.sum(axis=0)) > 0
    gain = _running_sum(network, follows.astype(np.int8) - (valid & (errors == 0)))
    starts = np.unique(np.sort(network.days), return_index=True)[1]
    return np.count_nonzero(errors, axis=0) - (gain[-1] - gain[starts].min(axis=0))


def _trend(network: Network, errors: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the mean error over those of each pair's peers that are `_checked_by_shorter`.

    The divisor is at least `_PATTERN_PAIRS`, which shrinks a mean of few towards 0.
    """
    checked = valid & _checked_by_shorter(network)[:, None]
    count = np.maximum(_sum_over_peers(network, checked), _PATTERN_PAIRS)
    return _sum_over_peers(network, errors * checked) / count


def _sum_over_peers(network: Network, values: np.ndarray) -> np.ndarray:
    """Return the sum over each pair's peers, itself included."""
    running, days = _running_sum(network, values), np.sort(network.days)
    low = np.searchsorted(days, network.days / _PEER_SPAN, "right")
    return running[np.searchsorted(days, network.days * _PEER_SPAN)] - running[low]


def _running_sum(network: Network, values: np.ndarray) -> np.ndarray:
    """Row `n` is the sum over the `n` shortest pairs."""
    running = np.zeros((len(values) + 1, values.shape[1]), np.float32)
    _accumulate(np.argsort(network.days), np.ascontiguousarray(values, np.float32), running)
    return running


@kernel
def _accumulate(order: np.ndarray, values: np.ndarray, running: np.ndarray) -> None:
    for row in range(order.size):
        before, own, after = running[row], values[order[row]], running[row + 1]
        for i in range(own.size):
            after[i] = before[i] + own[i]


@lru_cache(maxsize=1)
def _checked_by_shorter(network: Network) -> np.ndarray:
    """Return True for a pair whose dates are also connected by a path of pairs shorter
    than its peers.
    """
    piece, checked = np.arange(network.dates.size), np.zeros(network.days.size, bool)
    order, joined = np.argsort(network.days), 0
    for pair in order:
        while network.days[link := order[joined]] <= network.days[pair] / _PEER_SPAN:
            piece[piece == piece[network.first[link]]] = piece[network.second[link]]
            joined += 1
        checked[pair] = piece[network.first[pair]] == piece[network.second[pair]]
    return checked


def _margins(network: Network, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the least rise of Σ weight |error| when one of a pair's dates moves by a cycle, or all
    dates on one side of an interval that it spans.
    """
    margins = np.empty_like(errors)
    _least_margins(network.first, network.second, errors, weights, margins)
    return margins


@kernel
def _least_margins(
    first: np.ndarray, second: np.ndarray, errors: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """A move's margin is Σ weight over its pairs without error, less |Σ ±weight| over the rest.

    A pair adds to the intervals from its earlier date on, and is taken off again at its later one.
    """
    size, dates = errors.shape[1], max(first.max(), second.max()) + 1
    fitting, net_error, across, net_across = np.zeros((4, dates, size), np.float32)
    for pair in range(first.size):
        forward = np.float32(1 if first[pair] < second[pair] else -1)
        for date, sign in ((first[pair], np.float32(-1)), (second[pair], np.float32(1))):
            for i in range(size):
                error, weight = errors[pair, i], weights[pair, i]
                fits = weight if error == 0 else np.float32(0)
                net = sign * weight * (np.float32(error > 0) - np.float32(error < 0))
                fitting[date, i] += fits
                net_error[date, i] += net
                across[date, i] -= sign * forward * fits
                net_across[date, i] += net
    for date in range(1, dates):
        for i in range(size):
            across[date, i] += across[date - 1, i]
            net_across[date, i] += net_across[date - 1, i]
    for pair in range(first.size):
        a, b = first[pair], second[pair]
        for i in range(size):
            out[pair, i] = min(
                fitting[a, i] - abs(net_error[a, i]), fitting[b, i] - abs(net_error[b, i])
            )
        for date in range(min(a, b), max(a, b)):
            for i in range(size):
                out[pair, i] = min(out[pair, i], across[date, i] - abs(net_across[date, i]))
