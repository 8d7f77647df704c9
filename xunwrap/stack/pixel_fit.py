"""Fitting one phase per date to the pairs of a pixel, so that few pairs need whole cycles.

The fit has two steps. The fractions of a cycle come from the phasors, which cycle errors do not
touch. The whole cycles then minimise the weighted sum of the cycles by which pairs must move:
that is the dual of a minimum-cost circulation, and is solved exactly.

Arrays are (pair, pixel), and phases are in cycles. A pair measures its second date minus its first.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel

_SWEEPS = 2
# Whole numbers keep the flows exact, so that the search ends.
_WEIGHT_UNIT = 2.0**20


class Links(NamedTuple):
    """The pairs of each date: entries `start[d]` to `start[d + 1]` of the other arrays."""

    start: np.ndarray
    pair: np.ndarray
    other: np.ndarray
    """The date at the pair's far end."""
    sign: np.ndarray
    """1 where the date is the pair's second, and -1 where it is the first."""


def link_dates(first: np.ndarray, second: np.ndarray) -> Links:
    """Index the pairs by date. Dates are numbered from 0."""
    dates = np.concatenate([first, second])
    order = np.argsort(dates, kind="stable")
    return Links(
        start=np.concatenate([[0], np.bincount(dates).cumsum()]).astype(np.uint32),
        pair=(order % first.size).astype(np.uint32),
        other=np.concatenate([second, first])[order].astype(np.uint32),
        sign=np.where(order < first.size, -1, 1).astype(np.int32),
    )


def fit_fractions(links: Links, cycles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each pair's misfit from dates that are right but for their whole cycles.

    A pair without data has the weight 0, and gets the misfit 0.
    """
    cycles = np.ascontiguousarray(np.where(weights > 0, cycles, 0).T, np.float32)
    angles = np.float32(2 * np.pi) * (cycles - np.rint(cycles))
    weights, misfit = np.ascontiguousarray(weights.T, np.float32), np.zeros_like(cycles)
    _fit_fractions(*links, cycles, np.cos(angles), np.sin(angles), weights, misfit)
    return np.ascontiguousarray(misfit.T)


def fit_cycles(links: Links, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The `errors` that remain when the dates have moved to minimise `weights * abs(errors)`."""
    errors = np.array(errors.T, np.int64, order="C")
    _fit_cycles(*links, np.ceil(weights.T * _WEIGHT_UNIT).astype(np.int64, order="C"), errors)
    return errors.T.astype(np.float32, order="C")


@kernel
def _fit_fractions(
    start: np.ndarray,
    pair: np.ndarray,
    other: np.ndarray,
    sign: np.ndarray,
    cycles: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
    weights: np.ndarray,
    misfit: np.ndarray,
) -> None:
    links, dates = Links(start, pair, other, sign), start.size - 1
    order, seen = np.zeros(dates, np.uint32), np.zeros(dates, np.int64)
    real, imag, phase = np.zeros(dates, np.float32), np.zeros(dates, np.float32), np.zeros(dates)
    for i in range(cycles.shape[0]):
        _order_dates(links, weights[i], order, seen)
        _fit_phasors(links, cosines[i], sines[i], weights[i], order, real, imag)
        _follow_best_pairs(links, cycles[i], weights[i], order, real, imag, seen, phase)
        for date in range(dates):
            for k in range(start[date], start[date + 1]):
                if sign[k] > 0 and weights[i, pair[k]] > 0:
                    misfit[i, pair[k]] = cycles[i, pair[k]] - (phase[date] - phase[other[k]])


@kernel
def _fit_cycles(
    start: np.ndarray,
    pair: np.ndarray,
    other: np.ndarray,
    sign: np.ndarray,
    costs: np.ndarray,
    errors: np.ndarray,
) -> None:
    links, dates = Links(start, pair, other, sign), start.size - 1
    queue, seen, via = (
        np.zeros(dates, np.uint32),
        np.zeros(dates, np.int64),
        np.zeros(dates, np.int64),
    )
    flow, excess = np.zeros(errors.shape[1], np.int64), np.zeros(dates, np.int64)
    for i in range(errors.shape[0]):
        _minimise_errors(links, costs[i], errors[i], flow, excess, queue, seen, via)


@inline
def _order_dates(links: Links, weights: np.ndarray, order: np.ndarray, seen: np.ndarray) -> None:
    """Breadth first, so that each date but the first of its piece follows one of its partners."""
    for date in range(seen.size):
        seen[date] = 0
    head = tail = 0
    for root in range(seen.size):
        if not seen[root]:
            order[tail], seen[root] = root, 1
            tail += 1
        while head < tail:
            date = order[head]
            head += 1
            for k in range(links.start[date], links.start[date + 1]):
                if not seen[links.other[k]] and weights[links.pair[k]] > 0:
                    order[tail], seen[links.other[k]] = links.other[k], 1
                    tail += 1


@inline
def _fit_phasors(
    links: Links,
    cosines: np.ndarray,
    sines: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    real: np.ndarray,
    imag: np.ndarray,
) -> None:
    """Point each date's phasor where its partners predict it. Dates not yet placed are 0."""
    for date in range(real.size):
        real[date] = imag[date] = 0
    for _ in range(1 + _SWEEPS):
        for date in order:
            x = y = np.float32(0)
            for k in range(links.start[date], links.start[date + 1]):
                p, far = links.pair[k], links.other[k]
                cos, sin = (
                    weights[p] * cosines[p],
                    weights[p] * sines[p] * np.float32(links.sign[k]),
                )
                x += real[far] * cos - imag[far] * sin
                y += real[far] * sin + imag[far] * cos
            length = np.sqrt(x * x + y * y)
            if length > 0:
                real[date], imag[date] = x / length, y / length
            else:
                real[date], imag[date] = 1, 0


@inline
def _follow_best_pairs(
    links: Links,
    cycles: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    real: np.ndarray,
    imag: np.ndarray,
    placed: np.ndarray,
    phase: np.ndarray,
) -> None:
    """A first guess of each date's whole cycles, which leaves the exact search little to do."""
    for date in range(placed.size):
        placed[date] = 0
    for date in order:
        best, predicted = 0.0, 0.0
        for k in range(links.start[date], links.start[date + 1]):
            p, far = links.pair[k], links.other[k]
            if weights[p] * placed[far] > best:
                best, predicted = weights[p], phase[far] + links.sign[k] * cycles[p]
        fraction = np.arctan2(imag[date], real[date]) / (2 * np.pi)
        phase[date], placed[date] = fraction + np.rint(predicted - fraction), 1


@inline
def _minimise_errors(
    links: Links,
    cost: np.ndarray,
    errors: np.ndarray,
    flow: np.ndarray,
    excess: np.ndarray,
    queue: np.ndarray,
    seen: np.ndarray,
    via: np.ndarray,
) -> None:
    """Move dates by whole cycles until the sum of `cost * abs(errors)` is least.

    A pair in error pulls on its dates with its cost, and one that fits resists with up to its
    cost. Pull that cannot be passed on to a date pulled the other way moves all that it reaches.
    """
    for p in range(errors.size):
        flow[p] = cost[p] * np.sign(errors[p])
    for date in range(excess.size):
        excess[date] = seen[date] = 0
        for k in range(links.start[date], links.start[date + 1]):
            excess[date] += links.sign[k] * flow[links.pair[k]]
    search = 0
    for source in range(excess.size):
        while excess[source] > 0:
            search += 1
            queue[0], seen[source] = source, search
            head, tail, sink = 0, 1, -1
            while head < tail and sink < 0:
                date = queue[head]
                head += 1
                for k in range(links.start[date], links.start[date + 1]):
                    p, far = links.pair[k], links.other[k]
                    if (
                        seen[far] != search
                        and errors[p] == 0
                        and cost[p] > -links.sign[k] * flow[p]
                    ):
                        queue[tail], seen[far], via[far] = far, search, k * excess.size + date
                        tail += 1
                        if excess[far] < 0:
                            sink = int(far)
                            break
            if sink >= 0:
                _pass_on(links, cost, flow, excess, via, source, sink)
            else:
                _move(links, errors, queue[:tail], seen, search)


@inline
def _pass_on(
    links: Links,
    cost: np.ndarray,
    flow: np.ndarray,
    excess: np.ndarray,
    via: np.ndarray,
    source: int,
    sink: int,
) -> None:
    amount, date = min(excess[source], -excess[sink]), sink
    while date != source:
        k, date = divmod(via[date], excess.size)
        amount = min(amount, cost[links.pair[k]] + links.sign[k] * flow[links.pair[k]])
    date = sink
    while date != source:
        k, date = divmod(via[date], excess.size)
        flow[links.pair[k]] -= links.sign[k] * amount
    excess[source] -= amount
    excess[sink] += amount


@inline
def _move(
    links: Links, errors: np.ndarray, reached: np.ndarray, seen: np.ndarray, search: int
) -> None:
    """Raise the reached dates until one more of the pairs that leave them fits."""
    step = np.iinfo(np.int64).max
    for date in reached:
        for k in range(links.start[date], links.start[date + 1]):
            error = links.sign[k] * errors[links.pair[k]]
            if error > 0 and seen[links.other[k]] != search:
                step = min(step, error)
    for date in reached:
        for k in range(links.start[date], links.start[date + 1]):
            errors[links.pair[k]] -= links.sign[k] * step
