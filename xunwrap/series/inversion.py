"""The SBAS inversion of each pixel: weighted least squares from pairs to dates.

The dates' phases φ minimise Σ w (φ[second] - φ[first] - y)² over the pairs, whose phase is y and
whose weight is w. For the design matrix A, the normal matrix Aᵀ W A is the weighted Laplacian of
the network. It is solved by sparse Gaussian elimination in the form of Grassmann, Taksar and Heyman
(GTH), where a pivot is the sum of the weights that remain at its date. Nothing is subtracted, so
the pivot is exactly 0 at the last date eliminated in each connected piece, and pixels that lack
different pairs run the same code.

The noise of the pairs makes the solution drift like a random walk. Over the interval between two
dates it adds the variance σ² / Σ w n, where the sum is over the pairs that span the interval, n is
the number of intervals that a pair spans, and σ² = Σ w r² / (pairs − rank) for the residuals r.

Every innermost loop runs over a *strip* of `_STRIP` pixels, so that LLVM vectorises it.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TAU, f32, wrapped
from xunwrap.stack.network import Network

_STRIP = 256  # a judgement: more overflows the cache, and fewer adds loop overhead
# Taylor's series in x², from the highest power down: within 1e-5 from -π to π.
_COSINE = tuple(f32((-1) ** k / factorial(2 * k)) for k in range(7, -1, -1))
_SINE = tuple(f32((-1) ** k / factorial(2 * k + 1)) for k in range(7, -1, -1))


class Elimination(NamedTuple):
    """The sparsity pattern of the factorisation, which all pixels share. Arrays are uint32.

    A *link* is an off-diagonal entry of the normal matrix: a pair's, or fill-in.
    """

    order: np.ndarray
    """(date,): the order of elimination."""
    start: np.ndarray
    """The links of the date `order[step]` are `start[step]` to `start[step + 1]`."""
    other: np.ndarray
    """(link,): the link's other date, which is eliminated later."""
    link: np.ndarray
    """(date, date): the index of the link between two dates, where there is one."""


class Observations(NamedTuple):
    """The input, as (pair, pixel). All but the phase may have one row for all pairs."""

    phase: np.ndarray
    """Unwrapped radians; NaN is no-data."""
    coherence: np.ndarray
    reliability: np.ndarray
    trusted: np.ndarray
    """True where the pair is labelled."""
    offset: np.ndarray
    """(pair,): the radians to subtract. NaN leaves the pair out."""


class Inversion(NamedTuple):
    """The result. Its last axis is the pixels."""

    phase: np.ndarray
    """(date, pixel), float32 radians, with an arbitrary constant in each subset."""
    subset: np.ndarray
    """(date, pixel), uint16: equal for the dates that pairs connect, and 0 for a date in none."""
    drift: np.ndarray
    """(date − 1, pixel): the variance that each interval adds; NaN if no pair spans it."""
    temporal_coherence: np.ndarray
    """NaN where no pair is used."""
    pair_count: np.ndarray
    rank: np.ndarray
    """The rank of the pixel's design matrix: its dates minus its subsets."""


def plan_elimination(network: Network) -> Elimination:
    """Order the dates by minimum degree, which keeps the fill-in small."""
    size = network.dates.size
    linked, left = np.zeros((size, size), bool), np.ones(size, bool)
    linked[network.first, network.second] = linked[network.second, network.first] = True
    other: list[int] = []
    order, start, link = [], [0], np.zeros((size, size), np.uint32)
    for _ in range(size):
        date = np.where(left, linked.sum(axis=1), size).argmin()
        ends = np.flatnonzero(linked[date])
        link[date, ends] = link[ends, date] = start[-1] + np.arange(ends.size)
        linked[np.ix_(ends, ends)] = True
        linked[ends, ends] = linked[ends, date] = left[date] = False
        order.append(date)
        other.extend(ends)
        start.append(len(other))
    return Elimination(np.uint32(order), np.uint32(start), np.uint32(other), link)  # type: ignore[arg-type]


def invert(
    network: Network, plan: Elimination, pairs: Observations, untrusted_weight: float = 0
) -> Inversion:
    """Invert `phase - offset`. Weights of untrusted data are multiplied by `untrusted_weight`."""
    pixels, dates = pairs.phase.shape[1], network.dates.size
    cubes = np.empty((dates, pixels), f32), np.empty((dates, pixels), np.uint16)
    result = Inversion(*cubes, np.empty((dates - 1, pixels), f32), *np.empty((3, pixels), f32))
    phase, coherence, reliability, offset = (
        np.ascontiguousarray(layer, f32) for layer in (*pairs[:3], pairs.offset)
    )
    _invert(
        plan,
        network.first.astype(np.uint32),
        network.second.astype(np.uint32),
        phase,
        coherence,
        reliability,
        offset,
        np.ascontiguousarray(pairs.trusted, bool),
        f32(untrusted_weight),
        result,
    )
    return result


@kernel
def _invert(
    plan: Elimination,
    first: np.ndarray,
    second: np.ndarray,
    phase: np.ndarray,
    coherence: np.ndarray,
    reliability: np.ndarray,
    offset: np.ndarray,
    trusted: np.ndarray,
    untrusted_weight: np.float32,
    result: Inversion,
) -> None:
    """Fill `result`, strip by strip. A last, partial strip is padded with pixels of weight 0.

    The buffers are:

    - `observed`, (pair, strip): y, or NaN where the pair is not used, and likewise `weights`;
    - `multipliers`, (link, strip): first each link's weight, then that divided by its pivot;
    - `pivots`, (date, strip);
    - `solution`, (date, strip): first the right-hand side Aᵀ W y, then φ.
    """
    observed, weights = np.empty((first.size, _STRIP), f32), np.empty((first.size, _STRIP), f32)
    multipliers = np.empty((plan.other.size, _STRIP))
    pivots, solution = np.empty((plan.order.size, _STRIP)), np.empty((plan.order.size, _STRIP))
    for left in range(0, phase.shape[1], _STRIP):
        strip = slice(left, left + _STRIP)
        multipliers.fill(0)
        solution.fill(0)
        for pair in range(first.size):
            weight = weights[pair]
            _weigh_pair(
                phase[pair, strip],
                offset[pair],
                coherence[pair % len(coherence), strip],
                reliability[pair % len(reliability), strip],
                trusted[pair % len(trusted), strip],
                untrusted_weight,
                observed[pair],
                weight,
            )
            a, b = first[pair], second[pair]
            _add_pair(
                observed[pair], weight, multipliers[plan.link[a, b]], solution[a], solution[b]
            )
        _eliminate(plan, multipliers, pivots)
        _substitute(plan, multipliers, pivots, solution)
        squares = _residuals(first, second, observed, weights, solution, result, strip)
        _store_dates(plan, multipliers, pivots, solution, result, strip)
        _drift(first, second, weights, squares, result, strip)


@inline
def _weigh_pair(
    phase: np.ndarray,
    offset: np.float32,
    coherence: np.ndarray,
    reliability: np.ndarray,
    trusted: np.ndarray,
    untrusted_weight: np.float32,
    observed: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Fill one pair's `observed`, and its `weight` γ² / (1 - γ²) / (1 + 4π² (1 - r)).

    γ is the coherence and r the reliability. γ² / (1 - γ²) is proportional to the Fisher
    information of the phase, and 4π² (1 - r) is the variance that an error of one cycle adds. By
    convention γ is clipped to 0.05..0.999, which keeps the weight positive and finite.
    """
    for i in range(phase.size):
        gamma = min(coherence[i], f32(0.999)) if coherence[i] > f32(0.05) else f32(0.05)
        value, factor = phase[i] - offset, f32(1) if trusted[i] else untrusted_weight
        r = min(reliability[i], f32(1)) if reliability[i] > 0 else f32(0)
        used = (factor > 0) & (abs(value) < f32(1e30))
        observed[i] = value if used else f32(np.nan)
        variance = (f32(1) - gamma * gamma) * (f32(1) + TAU * TAU * (f32(1) - r))
        weight[i] = factor * gamma * gamma / variance if used else f32(0)
    weight[phase.size :] = 0


@inline
def _add_pair(
    observed: np.ndarray,
    weight: np.ndarray,
    link: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    """Add a pair to the normal equations: to its link, and to the right-hand side."""
    for i in range(_STRIP):
        term = np.float64(weight[i]) * observed[i] if weight[i] > 0 else 0.0
        link[i] += weight[i]
        first[i] -= term
        second[i] += term


@inline
def _add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(_STRIP):
        total[i] += a[i] * b[i]


@kernel
def _eliminate(plan: Elimination, multipliers: np.ndarray, pivots: np.ndarray) -> None:
    """Factorise as L D Lᵀ, with D in `pivots` and the entries of -L in `multipliers`."""
    inverse, weight = np.empty(_STRIP), np.empty(_STRIP)
    for step, date in enumerate(plan.order):
        pivot, links = pivots[date], range(plan.start[step], plan.start[step + 1])
        pivot.fill(0)
        for link in links:
            for i in range(_STRIP):
                pivot[i] += multipliers[link, i]
        for i in range(_STRIP):
            inverse[i] = 1 / pivot[i] if pivot[i] > 0 else 0.0
        for link in links:
            for i in range(_STRIP):
                weight[i] = multipliers[link, i]
                multipliers[link, i] *= inverse[i]
            for done in range(plan.start[step], link):
                between = plan.link[plan.other[link], plan.other[done]]
                _add_product(multipliers[between], weight, multipliers[done])


@kernel
def _forward(plan: Elimination, multipliers: np.ndarray, values: np.ndarray) -> None:
    """Overwrite `values`, (date, strip), with L⁻¹ `values`, by forward substitution."""
    for step, date in enumerate(plan.order):
        for link in range(plan.start[step], plan.start[step + 1]):
            _add_product(values[plan.other[link]], multipliers[link], values[date])


@kernel
def _backward(plan: Elimination, multipliers: np.ndarray, values: np.ndarray) -> None:
    """Overwrite `values` with L⁻ᵀ `values`, by back substitution."""
    for step in range(plan.order.size - 1, -1, -1):
        for link in range(plan.start[step], plan.start[step + 1]):
            _add_product(values[plan.order[step]], multipliers[link], values[plan.other[link]])


@kernel
def _substitute(
    plan: Elimination, multipliers: np.ndarray, pivots: np.ndarray, values: np.ndarray
) -> None:
    """Overwrite the right-hand side with the solution that is 0 at each piece's zero pivot."""
    _forward(plan, multipliers, values)
    for date in range(len(values)):
        for i in range(_STRIP):
            values[date, i] = values[date, i] / pivots[date, i] if pivots[date, i] > 0 else 0.0
    _backward(plan, multipliers, values)


@kernel
def _residuals(
    first: np.ndarray,
    second: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray,
    solution: np.ndarray,
    result: Inversion,
    strip: slice,
) -> np.ndarray:
    """Fill the pair count and the temporal coherence |mean of exp(i r)|, and return Σ w r²."""
    real, imag, count = np.zeros(_STRIP, f32), np.zeros(_STRIP, f32), np.zeros(_STRIP, f32)
    squares = np.zeros(_STRIP, f32)
    for pair in range(first.size):
        y, w, a, b = observed[pair], weights[pair], solution[first[pair]], solution[second[pair]]
        for i in range(_STRIP):
            misfit, used = y[i] - f32(b[i] - a[i]), w[i] > 0
            residual, cosine, sine = wrapped(misfit), f32(0), f32(0)
            for k in range(len(_SINE)):
                cosine = cosine * (residual * residual) + _COSINE[k]
                sine = sine * (residual * residual) + _SINE[k]
            real[i] += cosine if used else f32(0)
            imag[i] += sine * residual if used else f32(0)
            squares[i] += w[i] * misfit * misfit if used else f32(0)
            count[i] += f32(1) if used else f32(0)
    coherence, pairs = result.temporal_coherence[strip], result.pair_count[strip]
    for i in range(pairs.size):
        length = np.sqrt(real[i] * real[i] + imag[i] * imag[i])
        coherence[i] = min(length / count[i], f32(1)) if count[i] else f32(np.nan)
        pairs[i] = count[i]
    return squares


@kernel
def _store_dates(
    plan: Elimination,
    multipliers: np.ndarray,
    pivots: np.ndarray,
    values: np.ndarray,
    result: Inversion,
    strip: slice,
) -> None:
    """Fill the phase from the solution `values`, which is overwritten, the subsets and the rank.

    A date's multipliers add up to 1. So forward substitution counts a subset's dates at its zero
    pivot, and back substitution copies that date's number to the others.
    """
    rank = result.rank[strip]
    rank.fill(0)
    for date in range(len(values)):
        phase = result.phase[date, strip]
        for i in range(rank.size):
            phase[i] = values[date, i]
            rank[i] += f32(pivots[date, i] > 0)
    values.fill(1)
    _forward(plan, multipliers, values)
    for date in range(len(values)):
        for i in range(_STRIP):
            values[date, i] = date + 1 if (pivots[date, i] == 0) & (values[date, i] > 1.5) else 0
    _backward(plan, multipliers, values)
    for date in range(len(values)):
        subset = result.subset[date, strip]
        for i in range(subset.size):
            subset[i] = np.uint16(values[date, i] + 0.5)


@kernel
def _drift(
    first: np.ndarray,
    second: np.ndarray,
    weights: np.ndarray,
    squares: np.ndarray,
    result: Inversion,
    strip: slice,
) -> None:
    """Fill the drift from `squares`, Σ w r². Without a loop it cannot be measured, and is 0."""
    sums = np.zeros((len(result.drift), _STRIP), f32)
    for pair in range(first.size):
        start, stop = min(first[pair], second[pair]), max(first[pair], second[pair])
        for interval in range(start, stop):
            for i in range(_STRIP):
                sums[interval, i] += weights[pair, i] * f32(stop - start)
    pairs, rank = result.pair_count[strip], result.rank[strip]
    for i in range(pairs.size):
        squares[i] = squares[i] / (pairs[i] - rank[i]) if pairs[i] > rank[i] else f32(0)
    for interval in range(len(sums)):
        drift, total = result.drift[interval, strip], sums[interval]
        for i in range(drift.size):
            drift[i] = squares[i] / total[i] if total[i] > 0 else f32(np.nan)
