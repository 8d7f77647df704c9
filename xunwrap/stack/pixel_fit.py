"""Fitting one phase per date to the pairs of a pixel, so that few pairs need whole cycles.

The fit has two steps. The fractions of a cycle come from the phasors, which cycle errors do not
touch. The whole cycles then minimise the weighted sum of the cycles by which pairs must move:
that is the dual of a minimum-cost circulation, and is solved exactly.

Arrays are (pair, pixel), and phases are in cycles. A pair measures its second date minus its first.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TAU, angle, f32

_SWEEPS = 2
_RUN = 64  # pixels that are fitted side by side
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
    weights = np.ascontiguousarray(weights, f32)
    cycles = np.ascontiguousarray(np.where(weights > 0, cycles, 0), f32)
    angles, misfit = TAU * (cycles - np.rint(cycles)), np.zeros_like(cycles)
    # Neighbours that have the same pairs take the dates in the same order.
    used = weights > 0
    changes = np.flatnonzero((used[:, 1:] != used[:, :-1]).any(axis=0)) + 1
    runs = np.union1d(changes, [*range(0, used.shape[1], _RUN), used.shape[1]])
    _fit_fractions(*links, runs, cycles, np.cos(angles), np.sin(angles), weights, misfit)
    return misfit


def fit_cycles(links: Links, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The `errors` that remain when the dates have moved to minimise `weights * abs(errors)`."""
    errors = np.array(errors, f32, order="C")
    _fit_cycles(*links, np.ascontiguousarray(weights, f32), errors)
    return errors


@kernel
def put_columns(array: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """`array[:, columns] = values`, at several times NumPy's speed."""
    for row in range(array.shape[0]):
        for i in range(columns.size):
            array[row, np.uintp(columns[i])] = values[row, i]


@kernel
def _fit_fractions(
    start: np.ndarray,
    pair: np.ndarray,
    other: np.ndarray,
    sign: np.ndarray,
    runs: np.ndarray,
    cycles: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
    weights: np.ndarray,
    misfit: np.ndarray,
) -> None:
    links, dates, pairs = Links(start, pair, other, sign), start.size - 1, cycles.shape[0]
    order, seen = np.zeros(dates, np.uint32), np.zeros(dates, np.int64)
    run = np.zeros((4, pairs, _RUN), f32)  # cycles, weights, and the weighted phasor
    fitted = np.zeros((3, dates + 1, _RUN), f32)  # phasor and phase; the last row is scratch
    for r in range(runs.size - 1):
        first, size = np.uintp(runs[r]), runs[r + 1] - runs[r]
        for p in range(pairs):
            for i in range(size):
                at = first + np.uintp(i)
                run[0, p, i], run[1, p, i] = cycles[p, at], weights[p, at]
                run[2, p, i] = weights[p, at] * cosines[p, at]
                run[3, p, i] = weights[p, at] * sines[p, at]
        _order_dates(links, run[1, :, 0], order, seen)
        _fit_phasors(links, run, order, size, fitted)
        _follow_best_pairs(links, run, order, size, seen, fitted)
        for date in range(dates):
            for k in range(start[date], start[date + 1]):
                p, far = pair[k], other[k]
                if sign[k] > 0 and run[1, p, 0] > 0:
                    for i in range(size):
                        rise = fitted[2, date, i] - fitted[2, far, i]
                        misfit[p, first + np.uintp(i)] = run[0, p, i] - rise


@kernel
def _fit_cycles(
    start: np.ndarray,
    pair: np.ndarray,
    other: np.ndarray,
    sign: np.ndarray,
    weights: np.ndarray,
    errors: np.ndarray,
) -> None:
    links, dates, pairs = Links(start, pair, other, sign), start.size - 1, errors.shape[0]
    queue, seen, via = (
        np.zeros(dates, np.uint32),
        np.zeros(dates, np.int64),
        np.zeros((2, dates), np.uint32),
    )
    flow, excess = np.zeros(pairs, np.int64), np.zeros(dates, np.int64)
    costs, whole = np.zeros((_RUN, pairs), np.int64), np.zeros((_RUN, pairs), np.int64)
    for first in range(0, errors.shape[1], _RUN):
        size = min(_RUN, errors.shape[1] - first)
        for p in range(pairs):
            for i in range(size):
                at = np.uintp(first + i)
                costs[i, p], whole[i, p] = np.ceil(weights[p, at] * _WEIGHT_UNIT), errors[p, at]
        for i in range(size):
            _minimise_errors(links, costs[i], whole[i], flow, excess, queue, seen, via)
        for p in range(pairs):
            for i in range(size):
                errors[p, np.uintp(first + i)] = whole[i, p]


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
    links: Links, run: np.ndarray, order: np.ndarray, size: int, fitted: np.ndarray
) -> None:
    """Point each date's phasor where its partners predict it. Dates not yet placed are 0."""
    real, imag, spare = fitted[0], fitted[1], order.size
    for date in range(order.size):
        for i in range(size):
            real[date, i] = imag[date, i] = 0
    for _ in range(1 + _SWEEPS):
        for date in order:
            for i in range(size):
                real[spare, i] = imag[spare, i] = 0
            for k in range(links.start[date], links.start[date + 1]):
                p, far, sign = links.pair[k], links.other[k], f32(links.sign[k])
                for i in range(size):
                    cos, sin = run[2, p, i], sign * run[3, p, i]
                    x, y = real[far, i], imag[far, i]
                    real[spare, i] += x * cos - y * sin
                    imag[spare, i] += x * sin + y * cos
            for i in range(size):
                x, y = real[spare, i], imag[spare, i]
                length = np.sqrt(x * x + y * y)
                real[date, i] = x / length if length > 0 else f32(1)
                imag[date, i] = y / length if length > 0 else f32(0)


@inline
def _follow_best_pairs(
    links: Links,
    run: np.ndarray,
    order: np.ndarray,
    size: int,
    placed: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """A first guess of each date's whole cycles, which leaves the exact search little to do."""
    phase, best, predicted = fitted[2], fitted[0, -1], fitted[1, -1]
    for date in range(placed.size):
        placed[date] = 0
    for date in order:
        for i in range(size):
            best[i] = predicted[i] = 0
        for k in range(links.start[date], links.start[date + 1]):
            p, far, sign = links.pair[k], links.other[k], f32(links.sign[k])
            for i in range(size if placed[far] else 0):
                weight, value = run[1, p, i], phase[far, i] + sign * run[0, p, i]
                predicted[i] = value if weight > best[i] else predicted[i]
                best[i] = max(weight, best[i])
        for i in range(size):
            fraction = angle(fitted[0, date, i], fitted[1, date, i]) / TAU
            phase[date, i] = fraction + np.rint(predicted[i] - fraction)
        placed[date] = 1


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
    wrong = 0
    for p in range(errors.size):
        flow[p] = cost[p] * np.sign(errors[p])
        wrong += errors[p] != 0
    if not wrong:
        return
    for date in range(excess.size):
        pull = seen[date] = 0
        for k in range(links.start[date], links.start[date + 1]):
            pull += links.sign[k] * flow[links.pair[k]]
        excess[date] = pull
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
                        queue[tail], seen[far], via[0, far], via[1, far] = far, search, k, date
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
        k, date = via[0, date], via[1, date]
        amount = min(amount, cost[links.pair[k]] + links.sign[k] * flow[links.pair[k]])
    date = sink
    while date != source:
        k, date = via[0, date], via[1, date]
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
