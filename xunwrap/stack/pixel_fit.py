"""The weighted L1 fit of one phase per date to the pairs of a pixel.

With y a pair's phase, w its weight, φ the dates' phases, and the misfit m = y - (φ₂ - φ₁):

1. `fit_fractions` finds φ modulo one cycle by maximising Σ w cos(2π m), in which unwrapping errors
   play no part. It uses a few sweeps of coordinate ascent.
2. `fit_cycles` adds whole cycles to φ to minimise Σ w |e|, where e = round(m) is the unwrapping
   error. That is the dual of a minimum-cost circulation, with φ as the node potentials, and is
   solved exactly by the primal-dual method.

Arrays are (pair, pixel), and phases are in cycles.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TAU, angle, f32

_SWEEPS = 2
"""Sweeps after the first, a judgement: more fit noisy pixels more closely, and take longer."""
_BATCH = 64
"""Pixels fitted together, a judgement: enough to vectorise, and few enough for the cache."""
_WEIGHT_UNIT = 2.0**20
"""Weights are scaled by this to integers, which keep the flows exact so that the search ends."""

_CYCLES, _WEIGHT, _COSINE, _SINE = range(4)
"""The rows of `batch`, (4, pair, _BATCH): y, w, w cos(2π y) and w sin(2π y)."""
_REAL, _IMAG, _PHASE = range(3)
"""The rows of `fitted`, (3, date + 1, _BATCH): exp(2π i φ) and φ. The extra date is scratch."""
_ENTRY, _DATE = range(2)
"""The rows of `via`, (2, date): the `Adjacency` entry and the date that a search came from."""


class Adjacency(NamedTuple):
    """The pairs of each date: entries `start[d]` to `start[d + 1]` of the other arrays."""

    start: np.ndarray
    """(dates + 1,). The others are (2 * pairs,)."""
    pair: np.ndarray
    other: np.ndarray
    """The pair's other date."""
    sign: np.ndarray
    """1 where the date is the pair's second, and -1 where it is the first."""


def adjacency_of(first: np.ndarray, second: np.ndarray) -> Adjacency:
    """Index the pairs by date. Dates are numbered from 0."""
    dates = np.concatenate([first, second])
    order = np.argsort(dates, kind="stable")
    return Adjacency(
        start=np.concatenate([[0], np.bincount(dates).cumsum()]).astype(np.uint32),
        pair=(order % first.size).astype(np.uint32),
        other=np.concatenate([second, first])[order].astype(np.uint32),
        sign=np.where(order < first.size, -1, 1).astype(np.int32),
    )


def fit_fractions(graph: Adjacency, cycles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each pair's misfit m after step 1. The dates' whole cycles are only a first guess.

    A pair without data must have the weight 0, and gets the misfit 0.
    """
    weights = np.ascontiguousarray(weights, f32)
    cycles = np.ascontiguousarray(np.where(weights > 0, cycles, 0), f32)
    angles, misfit = TAU * (cycles - np.rint(cycles)), np.zeros_like(cycles)
    # A batch shares one order of dates, so it ends wherever the set of pairs with data changes.
    used = weights > 0
    changes = np.flatnonzero((used[:, 1:] != used[:, :-1]).any(axis=0)) + 1
    bounds = np.union1d(changes, [*range(0, used.shape[1], _BATCH), used.shape[1]])
    _fit_fractions(*graph, bounds, cycles, np.cos(angles), np.sin(angles), weights, misfit)
    return misfit


def fit_cycles(graph: Adjacency, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the integer `errors` left once the dates have moved to minimise Σ w |e| (step 2)."""
    errors = np.array(errors, f32, order="C")
    _fit_cycles(*graph, np.ascontiguousarray(weights, f32), errors)
    return errors


@kernel
def put_columns(array: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """Set `array[:, columns] = values`, at several times NumPy's speed."""
    for row in range(array.shape[0]):
        for i in range(columns.size):
            array[row, np.uintp(columns[i])] = values[row, i]


@kernel
def _fit_fractions(
    start: np.ndarray,
    pair: np.ndarray,
    other: np.ndarray,
    sign: np.ndarray,
    bounds: np.ndarray,
    cycles: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
    weights: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """Fill `misfit`, for the batches of pixels between consecutive `bounds`."""
    graph, dates, pairs = Adjacency(start, pair, other, sign), start.size - 1, cycles.shape[0]
    order, seen = np.zeros(dates, np.uint32), np.zeros(dates, np.int64)
    batch = np.zeros((4, pairs, _BATCH), f32)
    fitted = np.zeros((3, dates + 1, _BATCH), f32)
    for r in range(bounds.size - 1):
        first, size = np.uintp(bounds[r]), bounds[r + 1] - bounds[r]
        for p in range(pairs):
            for i in range(size):
                at = first + np.uintp(i)
                batch[_CYCLES, p, i], batch[_WEIGHT, p, i] = cycles[p, at], weights[p, at]
                batch[_COSINE, p, i] = weights[p, at] * cosines[p, at]
                batch[_SINE, p, i] = weights[p, at] * sines[p, at]
        _order_dates(graph, batch[_WEIGHT, :, 0], order, seen)
        _fit_phasors(graph, batch, order, size, fitted)
        _guess_ambiguities(graph, batch, order, size, seen, fitted)
        for date in range(dates):
            for k in range(start[date], start[date + 1]):
                p, far = pair[k], other[k]
                if sign[k] > 0 and batch[_WEIGHT, p, 0] > 0:
                    for i in range(size):
                        difference = fitted[_PHASE, date, i] - fitted[_PHASE, far, i]
                        misfit[p, first + np.uintp(i)] = batch[_CYCLES, p, i] - difference


@kernel
def _fit_cycles(
    start: np.ndarray,
    pair: np.ndarray,
    other: np.ndarray,
    sign: np.ndarray,
    weights: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Minimise `errors` in place. Batches are transposed, so that a pixel's pairs are adjacent."""
    graph, dates, pairs = Adjacency(start, pair, other, sign), start.size - 1, errors.shape[0]
    queue, seen, via = (
        np.zeros(dates, np.uint32),
        np.zeros(dates, np.int64),
        np.zeros((2, dates), np.uint32),
    )
    flow, excess = np.zeros(pairs, np.int64), np.zeros(dates, np.int64)
    costs, integers = np.zeros((_BATCH, pairs), np.int64), np.zeros((_BATCH, pairs), np.int64)
    for first in range(0, errors.shape[1], _BATCH):
        size = min(_BATCH, errors.shape[1] - first)
        for p in range(pairs):
            for i in range(size):
                at = np.uintp(first + i)
                costs[i, p], integers[i, p] = np.ceil(weights[p, at] * _WEIGHT_UNIT), errors[p, at]
        for i in range(size):
            _minimise_errors(graph, costs[i], integers[i], flow, excess, queue, seen, via)
        for p in range(pairs):
            for i in range(size):
                errors[p, np.uintp(first + i)] = integers[i, p]


@inline
def _order_dates(
    graph: Adjacency, weights: np.ndarray, order: np.ndarray, seen: np.ndarray
) -> None:
    """Fill `order` breadth first: each date but its piece's first is paired with an earlier one."""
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
            for k in range(graph.start[date], graph.start[date + 1]):
                if not seen[graph.other[k]] and weights[graph.pair[k]] > 0:
                    order[tail], seen[graph.other[k]] = graph.other[k], 1
                    tail += 1


@inline
def _fit_phasors(
    graph: Adjacency, batch: np.ndarray, order: np.ndarray, size: int, fitted: np.ndarray
) -> None:
    """Set each date's phasor in turn to the normalised, weighted sum of its pairs' predictions.

    Phasors start at 0, so in the first sweep a date depends only on those before it.
    """
    real, imag, scratch = fitted[_REAL], fitted[_IMAG], order.size
    for date in range(order.size):
        for i in range(size):
            real[date, i] = imag[date, i] = 0
    for _ in range(1 + _SWEEPS):
        for date in order:
            for i in range(size):
                real[scratch, i] = imag[scratch, i] = 0
            for k in range(graph.start[date], graph.start[date + 1]):
                p, far, sign = graph.pair[k], graph.other[k], f32(graph.sign[k])
                for i in range(size):
                    cos, sin = batch[_COSINE, p, i], sign * batch[_SINE, p, i]
                    x, y = real[far, i], imag[far, i]
                    real[scratch, i] += x * cos - y * sin
                    imag[scratch, i] += x * sin + y * cos
            for i in range(size):
                x, y = real[scratch, i], imag[scratch, i]
                length = np.sqrt(x * x + y * y)
                real[date, i] = x / length if length > 0 else f32(1)
                imag[date, i] = y / length if length > 0 else f32(0)


@inline
def _guess_ambiguities(
    graph: Adjacency,
    batch: np.ndarray,
    order: np.ndarray,
    size: int,
    placed: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Fill φ, with each date's whole cycles from its heaviest pair to a date already placed.

    This first guess leaves little work for step 2.
    """
    phase, best, predicted = fitted[_PHASE], fitted[_REAL, -1], fitted[_IMAG, -1]
    for date in range(placed.size):
        placed[date] = 0
    for date in order:
        for i in range(size):
            best[i] = predicted[i] = 0
        for k in range(graph.start[date], graph.start[date + 1]):
            p, far, sign = graph.pair[k], graph.other[k], f32(graph.sign[k])
            for i in range(size if placed[far] else 0):
                weight, value = batch[_WEIGHT, p, i], phase[far, i] + sign * batch[_CYCLES, p, i]
                predicted[i] = value if weight > best[i] else predicted[i]
                best[i] = max(weight, best[i])
        for i in range(size):
            fraction = angle(fitted[_REAL, date, i], fitted[_IMAG, date, i]) / TAU
            phase[date, i] = fraction + np.rint(predicted[i] - fraction)
        placed[date] = 1


@inline
def _minimise_errors(
    graph: Adjacency,
    cost: np.ndarray,
    errors: np.ndarray,
    flow: np.ndarray,
    excess: np.ndarray,
    queue: np.ndarray,
    seen: np.ndarray,
    via: np.ndarray,
) -> None:
    """Minimise Σ cost |error| for one pixel, by moving dates by whole cycles.

    Each pair carries a flow of cost * sign(error), or anything within ±cost if its error is 0. The
    errors are optimal once the flow is conserved at every date. From each date with an excess, a
    breadth-first search follows error-free pairs with spare capacity. If it finds a date with a
    deficit, flow is sent there; otherwise the potentials of all dates reached are raised.

    `cost`, `errors` and `flow` are int64 (pair,). `excess` (net inflow), `queue` and `seen` (the
    last search to reach each date) are (date,). All from `flow` on are scratch.
    """
    wrong = 0
    for p in range(errors.size):
        flow[p] = cost[p] * np.sign(errors[p])
        wrong += errors[p] != 0
    if not wrong:
        return
    for date in range(excess.size):
        net_flow = seen[date] = 0
        for k in range(graph.start[date], graph.start[date + 1]):
            net_flow += graph.sign[k] * flow[graph.pair[k]]
        excess[date] = net_flow
    search = 0
    for source in range(excess.size):
        while excess[source] > 0:
            search += 1
            queue[0], seen[source] = source, search
            head, tail, sink = 0, 1, -1
            while head < tail and sink < 0:
                date = queue[head]
                head += 1
                for k in range(graph.start[date], graph.start[date + 1]):
                    p, far = graph.pair[k], graph.other[k]
                    if (
                        seen[far] != search
                        and errors[p] == 0
                        and cost[p] > -graph.sign[k] * flow[p]
                    ):
                        queue[tail], seen[far] = far, search
                        via[_ENTRY, far], via[_DATE, far] = k, date
                        tail += 1
                        if excess[far] < 0:
                            sink = int(far)
                            break
            if sink >= 0:
                _augment(graph, cost, flow, excess, via, source, sink)
            else:
                _raise_potentials(graph, errors, queue[:tail], seen, search)


@inline
def _augment(
    graph: Adjacency,
    cost: np.ndarray,
    flow: np.ndarray,
    excess: np.ndarray,
    via: np.ndarray,
    source: int,
    sink: int,
) -> None:
    """Send as much flow from `source` to `sink` as the path in `via` can carry."""
    amount, date = min(excess[source], -excess[sink]), sink
    while date != source:
        k, date = via[_ENTRY, date], via[_DATE, date]
        amount = min(amount, cost[graph.pair[k]] + graph.sign[k] * flow[graph.pair[k]])
    date = sink
    while date != source:
        k, date = via[_ENTRY, date], via[_DATE, date]
        flow[graph.pair[k]] -= graph.sign[k] * amount
    excess[source] -= amount
    excess[sink] += amount


@inline
def _raise_potentials(
    graph: Adjacency, errors: np.ndarray, reached: np.ndarray, seen: np.ndarray, search: int
) -> None:
    """Add cycles to the `reached` dates until one more pair to another date has the error 0."""
    step = np.iinfo(np.int64).max
    for date in reached:
        for k in range(graph.start[date], graph.start[date + 1]):
            error = graph.sign[k] * errors[graph.pair[k]]
            if error > 0 and seen[graph.other[k]] != search:
                step = min(step, error)
    for date in reached:
        for k in range(graph.start[date], graph.start[date + 1]):
            errors[graph.pair[k]] -= graph.sign[k] * step
