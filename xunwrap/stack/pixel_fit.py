"""The weighted L1 fit of one phase per date to the pairs of a pixel.

With y a pair's phase, w its weight, φ the dates' phases, and the misfit m = y - (φ₂ - φ₁):

1. `fit_fractions` finds φ modulo one cycle by maximising Σ w cos(2π m), in which unwrapping errors
   play no part. It uses a few sweeps of coordinate ascent.
2. `cycle_fit.fit_cycles` adds whole cycles to φ to minimise Σ w |e|, where e = round(m) is the
   unwrapping error.

Arrays are (pair, pixel), and phases are in cycles.
"""

from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TAU, angle, cosine_and_sine, f32

_SWEEPS = 2
"""Sweeps after the first, a judgement: more fit noisy pixels more closely, and take longer."""
_BATCH = 112
"""Pixels fitted together, a judgement: enough to vectorise, and few enough for the cache."""

_CYCLES, _WEIGHT, _COSINE, _SINE = range(4)
"""The rows of `batch`, (4, pair, _BATCH): y, w, w cos(2π y) and w sin(2π y)."""
_REAL, _IMAG, _PHASE = range(3)
"""The rows of `fitted`, (3, date + 1, _BATCH): exp(2π i φ) and φ. The extra date is scratch."""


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
    cycles, misfit = np.ascontiguousarray(cycles, f32), np.zeros_like(weights)
    # A batch shares one order of dates, so it ends wherever the set of pairs with data changes.
    used = weights > 0
    changes = np.flatnonzero((used[:, 1:] != used[:, :-1]).any(axis=0)) + 1
    bounds = np.union1d(changes, [*range(0, used.shape[1], _BATCH), used.shape[1]])
    _fit_fractions(*graph, bounds, cycles, weights, misfit)
    return misfit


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
                weight, value = weights[p, at], cycles[p, at]
                batch[_CYCLES, p, i], batch[_WEIGHT, p, i] = value if weight > 0 else 0, weight
            for i in range(size):
                weight, value = batch[_WEIGHT, p, i], batch[_CYCLES, p, i]
                cosine, sine = cosine_and_sine(TAU * (value - np.rint(value)))
                batch[_COSINE, p, i], batch[_SINE, p, i] = weight * cosine, weight * sine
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
