"""Step 2 of `pixel_fit`: adding whole cycles to the dates' phases to minimise Σ w |e|.

e is a pair's unwrapping error, and w its weight. The problem is the dual of a minimum-cost
circulation, with the dates' cycles as node potentials. Each pair carries a flow of w sign(e), or
anything within ±w if e is 0, and the errors are optimal once the flow is conserved at every date.

Two cheap passes treat a batch of pixels at once, and finish about nine in ten: `_move_dates` lowers
the errors, and `_spread_flow` looks for a flow that proves them optimal. The primal-dual method
goes on from there at the other pixels, so the result is exact at all.
"""

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import f32
from xunwrap.stack.pixel_fit import Adjacency

_BATCH = 112
"""Pixels fitted together, a judgement: enough to vectorise, and few enough for the cache. With a
power of two, the values of one pixel would compete for the same few cache lines."""
_WEIGHT_UNIT = 2.0**20
"""Weights are scaled by this to whole numbers, whose sums in float64 are exact: the search ends."""
_ENTRY, _DATE = range(2)
"""The rows of `via`, (2, date): the `Adjacency` entry and the date that a search came from."""


def fit_cycles(graph: Adjacency, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the integer `errors`, (pair, pixel), that are left once the dates have moved.

    A pair without data has the weight 0, and its error follows the moves of its dates. It then
    stands in as evidence of aliasing; with 0 there, irregular networks with gaps keep more errors.
    """
    errors = np.array(errors, f32, order="C")
    _fit_cycles(*graph, *_groups(graph), np.ascontiguousarray(weights, f32), errors)
    return errors


def _groups(graph: Adjacency) -> tuple[np.ndarray, np.ndarray]:
    """List the `Adjacency` entries that lead out of each date, then out of all dates from each on.

    Returns where each group starts, and the entries.
    """
    dates = np.arange(graph.start.size - 1)
    own = np.repeat(dates, np.diff(graph.start))
    interval, entries = np.nonzero((graph.other < dates[1:, None]) & (dates[1:, None] <= own))
    start = np.r_[graph.start, own.size + interval.searchsorted(dates[1:])]
    return start.astype(np.uint32), np.r_[np.arange(own.size), entries].astype(np.uint32)


@kernel
def _fit_cycles(
    start: np.ndarray,
    pair: np.ndarray,
    other: np.ndarray,
    sign: np.ndarray,
    groups: np.ndarray,
    entries: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Minimise the errors `out` in place."""
    graph, dates, pairs = Adjacency(start, pair, other, sign), start.size - 1, out.shape[0]
    queue, via = np.zeros(dates, np.uint32), np.zeros((2, dates), np.uint32)
    by_pair, excess = np.zeros((3, pairs, _BATCH)), np.zeros((dates, _BATCH))
    cost, errors, flow = by_pair[0], by_pair[1], by_pair[2]
    seen, search = np.zeros(dates, np.int64), 0
    for first in range(0, out.shape[1], _BATCH):
        size = min(_BATCH, out.shape[1] - first)
        for p in range(pairs):
            for i in range(size):
                at = np.uintp(first + i)
                cost[p, i], errors[p, i] = np.ceil(weights[p, at] * _WEIGHT_UNIT), out[p, at]
        for group in range(groups.size - 1):
            _move_dates(graph, entries[groups[group] : groups[group + 1]], by_pair, excess, size)
        _spread_flow(graph, by_pair, excess, size)
        for i in range(size):
            for source in range(dates):
                while excess[source, i] > 0:
                    search += 1
                    own = cost[:, i], errors[:, i], flow[:, i], excess[:, i]
                    _search(graph, *own, source, queue, via, seen, search)
        for p in range(pairs):
            for i in range(size):
                out[p, np.uintp(first + i)] = errors[p, i]


@inline
def _move_dates(
    graph: Adjacency, entries: np.ndarray, by_pair: np.ndarray, scratch: np.ndarray, size: int
) -> None:
    """Move a group of dates by a cycle where that lowers Σ w |e|. `entries` lead out of it."""
    cost, errors, fitting, net = by_pair[0], by_pair[1], scratch[0], scratch[1]
    for i in range(size):
        fitting[i] = net[i] = 0
    for k in entries:
        p, sign = graph.pair[k], np.float64(graph.sign[k])
        for i in range(size):
            error, weight = sign * errors[p, i], cost[p, i]
            fitting[i] += weight if error == 0 else 0.0
            net[i] += weight if error > 0 else -weight if error < 0 else 0.0
    for i in range(size):
        net[i] = 1.0 if net[i] > fitting[i] else -1.0 if net[i] < -fitting[i] else 0.0
    for k in entries:
        p, sign = graph.pair[k], np.float64(graph.sign[k])
        for i in range(size):
            errors[p, i] -= sign * net[i]


@inline
def _spread_flow(graph: Adjacency, by_pair: np.ndarray, excess: np.ndarray, size: int) -> None:
    """Fill the flow, and `excess`, each date's net inflow.

    Each date in turn passes its excess or deficit on to later dates, as far as its error-free pairs
    can carry it. A second sweep passes the rest back to earlier ones.
    """
    cost, errors, flow, dates = by_pair[0], by_pair[1], by_pair[2], len(excess)
    for p in range(len(cost)):
        for i in range(size):
            error, weight = errors[p, i], cost[p, i]
            flow[p, i] = weight if error > 0 else -weight if error < 0 else 0.0
    for date in range(dates):
        for i in range(size):
            excess[date, i] = 0
        for k in range(graph.start[date], graph.start[date + 1]):
            p, sign = graph.pair[k], np.float64(graph.sign[k])
            for i in range(size):
                excess[date, i] += sign * flow[p, i]
    for turn in range(2 * dates):
        date = min(turn, 2 * dates - 1 - turn)
        for k in range(graph.start[date], graph.start[date + 1]):
            p, sign = graph.pair[k], np.float64(graph.sign[k])
            own, far, carried = excess[date], excess[graph.other[k]], flow[p]
            for i in range(size if (graph.other[k] > date) == (turn < dates) else 0):
                wanted = min(max(carried[i] - sign * own[i], -cost[p, i]), cost[p, i])
                amount = sign * (carried[i] - wanted) if errors[p, i] == 0 else 0.0
                carried[i] -= sign * amount
                own[i] -= amount
                far[i] += amount


@inline
def _search(
    graph: Adjacency,
    cost: np.ndarray,
    errors: np.ndarray,
    flow: np.ndarray,
    excess: np.ndarray,
    source: int,
    queue: np.ndarray,
    via: np.ndarray,
    seen: np.ndarray,
    search: int,
) -> None:
    """Take one step of the primal-dual method at one pixel, from a date with an excess.

    A breadth-first search follows error-free pairs with spare capacity. If it finds a date with a
    deficit, flow is sent there; otherwise the potentials of all dates reached are raised. `seen`
    holds the number of the last search to reach each date.
    """
    queue[0], seen[source] = source, search
    head, tail = 0, 1
    while head < tail:
        date = queue[head]
        head += 1
        for k in range(graph.start[date], graph.start[date + 1]):
            p, far = graph.pair[k], graph.other[k]
            if seen[far] != search and errors[p] == 0 and cost[p] > -graph.sign[k] * flow[p]:
                queue[tail], seen[far] = far, search
                via[_ENTRY, far], via[_DATE, far] = k, date
                tail += 1
                if excess[far] < 0:
                    _augment(graph, cost, flow, excess, via, source, int(far))
                    return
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
    step = np.float64(2**53)
    for date in reached:
        for k in range(graph.start[date], graph.start[date + 1]):
            error = graph.sign[k] * errors[graph.pair[k]]
            if error > 0 and seen[graph.other[k]] != search:
                step = min(step, error)
    for date in reached:
        for k in range(graph.start[date], graph.start[date + 1]):
            errors[graph.pair[k]] -= graph.sign[k] * step
