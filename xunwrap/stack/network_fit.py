"""Which pairs are to blame for the unclosed loops of a pixel.

Errors mostly strike pairs one by one, and then the blame goes to the fewest and most doubtful.
But ground that moves fast aliases all long pairs alike, and together they would outvote the one
short pair that is right. Where the errors show that pattern, short pairs overrule long ones.

Arrays are (pair, pixel), phases are in cycles, and NaN is no-data.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import kernel
from xunwrap.stack.doubt import weigh
from xunwrap.stack.network import Network
from xunwrap.stack.pixel_fit import fit_cycles, fit_fractions, link_dates, put_columns

_PEER_SPAN = 1.25
"""Pairs whose time spans are within this factor of each other are peers, and alias together."""
_PATTERN_PAIRS, _PATTERN_SHARE = 3, 0.25
"""How many of a group of peers must fail in one direction, at least, to suggest aliasing."""


class Fit(NamedTuple):
    misfit: np.ndarray
    """It rounds to the pair's cycle error, and is 0 where there is no data."""
    margin: np.ndarray
    """The log odds of that error, against either date being a cycle off."""
    trend: np.ndarray
    """At aliased pixels, the mean error, forward in time, of the peers that shorter pairs check."""


def fit_network(
    network: Network, cycles: np.ndarray, doubt: np.ndarray, usual_trend: np.ndarray | None = None
) -> Fit:
    """Fit the dates of each pixel.

    No loop shows an error that all pairs across a gap in time share. Given the trend of an
    ordinary pixel, such pairs follow their peers wherever most of those are aliased.
    """
    cycles, doubt = np.ascontiguousarray(cycles), np.ascontiguousarray(doubt)
    links, valid = link_dates(network.first, network.second), np.isfinite(cycles)
    weights = weigh(doubt) * valid
    misfit = fit_fractions(links, cycles, weights)
    guess = np.rint(misfit)
    errors = fit_cycles(links, guess, weights)

    forward = np.sign(network.second - network.first).astype(np.float32)[:, None]
    at = np.flatnonzero((errors != 0).sum(axis=0, dtype=np.uint16) > 1)
    cheapest, known, steep = (array.take(at, axis=1) for array in (errors, valid, weights))
    steep *= _shortness(network).clip(1 / 8, 8)[:, None] ** 4
    trial = fit_cycles(links, cheapest, steep)
    aliased = np.flatnonzero(_looks_aliased(network, trial * forward, cheapest != 0, known))
    at, (trial, known, steep) = at[aliased], (a.take(aliased, 1) for a in (trial, known, steep))

    trend, surprise = np.zeros_like(errors), errors.copy()
    local_trend, expected = _trend(network, trial * forward, known), np.zeros_like(trial)
    if usual_trend is not None:
        rise = (local_trend - usual_trend[:, None]) * (network.loop_count > 0)[:, None]
        expected = np.rint(rise) * forward * known
        trial = fit_cycles(links, trial - expected, steep)
        put_columns(weights, at, weigh(doubt.take(at, 1) + np.abs(rise - np.rint(rise))) * known)
    for array, values in ((trend, local_trend), (surprise, trial), (errors, expected + trial)):
        put_columns(array, at, np.ascontiguousarray(values, np.float32))
    misfit += errors - guess
    return Fit(misfit, _margins(network, surprise, weights), trend)


def _shortness(network: Network) -> np.ndarray:
    """The network's typical time span over each pair's own."""
    return (np.exp(np.log(network.days).mean()) / network.days).astype(np.float32)


def _looks_aliased(
    network: Network, trial: np.ndarray, blamed: np.ndarray, valid: np.ndarray
) -> np.ndarray:
    """The pixels at which to believe `trial`, the errors forward in time if short pairs are right.

    Trusting short pairs spreads any errors that they do have. So many peers must fail alike, and
    either the cheapest fit has `blamed` hardly any short pair, or the trial is simpler than it.
    """
    alike = np.abs(_among_peers(network, trial.clip(-1, 1)))
    needed = np.maximum(_PATTERN_SHARE * _among_peers(network, valid), _PATTERN_PAIRS)
    total, short = blamed.sum(axis=0), blamed[_shortness(network) >= 1].sum(axis=0)
    plausible = (total - short >= 2 + 4 * short) | (_exceptions(network, trial, valid) + 2 < total)
    return (alike >= needed).any(axis=0) & plausible


def _exceptions(network: Network, errors: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """How many pairs break the best rule of the form: all pairs from some span on fail alike."""
    follows = errors * np.sign(errors.sum(axis=0)) > 0
    gain = _running_sum(network, follows.astype(np.int8) - (valid & (errors == 0)))
    starts = np.unique(np.sort(network.days), return_index=True)[1]
    return np.count_nonzero(errors, axis=0) - (gain[-1] - gain[starts].min(axis=0))


def _trend(network: Network, errors: np.ndarray, valid: np.ndarray) -> np.ndarray:
    checked = valid & _checked_by_shorter(network)[:, None]
    count = np.maximum(_among_peers(network, checked), _PATTERN_PAIRS)
    return _among_peers(network, errors * checked) / count


def _among_peers(network: Network, values: np.ndarray) -> np.ndarray:
    """The sum over each pair's peers, itself included."""
    running, days = _running_sum(network, values), np.sort(network.days)
    low = np.searchsorted(days, network.days / _PEER_SPAN, "right")
    return running[np.searchsorted(days, network.days * _PEER_SPAN)] - running[low]


def _running_sum(network: Network, values: np.ndarray) -> np.ndarray:
    """Row `n` is the sum over the `n` shortest pairs."""
    running = np.zeros((len(values) + 1, values.shape[1]), np.float32)
    for row, pair in enumerate(np.argsort(network.days)):
        np.add(running[row], values[pair], out=running[row + 1])
    return running


@lru_cache(maxsize=1)
def _checked_by_shorter(network: Network) -> np.ndarray:
    """True for a pair whose dates are also connected by pairs that are shorter than its peers."""
    piece, checked = np.arange(network.dates.size), np.zeros(network.days.size, bool)
    order, joined = np.argsort(network.days), 0
    for pair in order:
        while network.days[link := order[joined]] <= network.days[pair] / _PEER_SPAN:
            piece[piece == piece[network.first[link]]] = piece[network.second[link]]
            joined += 1
        checked[pair] = piece[network.first[pair]] == piece[network.second[pair]]
    return checked


def _margins(network: Network, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By how much the weighted errors would grow if either date of a pair moved by a cycle."""
    margins = np.empty_like(errors)
    _least_margins(network.first, network.second, errors, weights, margins)
    return margins


@kernel
def _least_margins(
    first: np.ndarray, second: np.ndarray, errors: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """A date's margin is the weight of its pairs that fit, less the net pull of the others."""
    size = errors.shape[1]
    shape = max(first.max(), second.max()) + 1, size
    fitting, pull = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for pair in range(first.size):
        for date, sign in ((first[pair], np.float32(-1)), (second[pair], np.float32(1))):
            for i in range(size):
                error, weight = errors[pair, i], weights[pair, i]
                fitting[date, i] += weight if error == 0 else np.float32(0)
                pull[date, i] += sign * weight * (np.float32(error > 0) - np.float32(error < 0))
    for pair in range(first.size):
        a, b = first[pair], second[pair]
        for i in range(size):
            out[pair, i] = min(fitting[a, i] - abs(pull[a, i]), fitting[b, i] - abs(pull[b, i]))
