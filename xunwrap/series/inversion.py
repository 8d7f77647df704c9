"""The SBAS inversion of each pixel: weighted least squares from pairs to dates, and a line fit.

The dates' phases φ minimise Σ w (φ[second] - φ[first] - y)² over the pairs, whose phase is y and
whose weight is w. For the design matrix A, the normal matrix Aᵀ W A is the weighted Laplacian of
the network. It is solved by sparse Gaussian elimination in the form of Grassmann, Taksar and Heyman
(GTH), where a pivot is the sum of the weights that remain at its date. Nothing is subtracted, so
the pivot is exactly 0 at the last date eliminated in each connected piece, and pixels that lack
different pairs run the same code.

Every innermost loop runs over a *strip* of `_STRIP` pixels, so that LLVM vectorises it.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TAU, f32, wrapped
from xunwrap.stack.network import Network

_STRIP = 256  # a judgement: more overflows the cache, and fewer adds loop overhead
_DAYS_A_YEAR = 365.25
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
    """The result, as float32 (pixel,). Where no pair is used, counts are 0 and the rest NaN."""

    phase: np.ndarray
    """(date, pixel), radians: 0 at the first date, and NaN at any other in no used pair."""
    rate: np.ndarray
    """Radians a year."""
    rate_std: np.ndarray
    """The standard error of the rate; NaN unless the rank is at least 2."""
    temporal_coherence: np.ndarray
    pair_count: np.ndarray
    rank: np.ndarray
    """The rank of the pixel's design matrix: its dates minus its pieces."""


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
    years = (network.dates - network.dates[0]) / np.timedelta64(1, "D") / _DAYS_A_YEAR
    result = Inversion(np.empty((dates, pixels), f32), *np.empty((5, pixels), f32))
    phase, coherence, reliability, offset = (
        np.ascontiguousarray(layer, f32) for layer in (*pairs[:3], pairs.offset)
    )
    _invert(
        plan,
        network.first.astype(np.uint32),
        network.second.astype(np.uint32),
        years,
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
    years: np.ndarray,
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

    - `observed`, (pair, strip): y, or NaN where the pair is not used;
    - `multipliers`, (link, strip): first each link's weight, then that divided by its pivot;
    - `pivots`, (date, strip);
    - `solution`, (date, strip): first the right-hand side Aᵀ W y, then φ.
    """
    observed, weight = np.empty((first.size, _STRIP), f32), np.empty(_STRIP, f32)
    multipliers = np.empty((plan.other.size, _STRIP))
    pivots, solution = np.empty((years.size, _STRIP)), np.empty((years.size, _STRIP))
    for left in range(0, phase.shape[1], _STRIP):
        strip = slice(left, left + _STRIP)
        multipliers.fill(0)
        solution.fill(0)
        for pair in range(first.size):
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
        _temporal_coherence(first, second, observed, solution, result, strip)
        _fit_line(plan, multipliers, pivots, years, solution, result, strip)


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
    """Forward substitution: overwrite `values`, (date, strip), with L⁻¹ `values`."""
    for step, date in enumerate(plan.order):
        for link in range(plan.start[step], plan.start[step + 1]):
            _add_product(values[plan.other[link]], multipliers[link], values[date])


@kernel
def _backward(plan: Elimination, multipliers: np.ndarray, values: np.ndarray) -> None:
    """Back substitution: overwrite `values` with L⁻ᵀ `values`."""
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
def _sum_over_pieces(
    plan: Elimination, multipliers: np.ndarray, pivots: np.ndarray, values: np.ndarray
) -> None:
    """Overwrite each date's value with the sum over its piece.

    A date's multipliers add up to 1, so forward substitution collects the sum at the piece's zero
    pivot, and back substitution copies it to the other dates.
    """
    _forward(plan, multipliers, values)
    for date in range(len(values)):
        for i in range(_STRIP):
            values[date, i] = 0.0 if pivots[date, i] > 0 else values[date, i]
    _backward(plan, multipliers, values)


@kernel
def _temporal_coherence(
    first: np.ndarray,
    second: np.ndarray,
    observed: np.ndarray,
    solution: np.ndarray,
    result: Inversion,
    strip: slice,
) -> None:
    """Fill the pair count, and the temporal coherence |mean of exp(i residual)| over used pairs."""
    real, imag, count = np.zeros(_STRIP, f32), np.zeros(_STRIP, f32), np.zeros(_STRIP, f32)
    for pair in range(first.size):
        y, a, b = observed[pair], solution[first[pair]], solution[second[pair]]
        for i in range(_STRIP):
            residual, used = wrapped(y[i] - f32(b[i] - a[i])), y[i] == y[i]
            cosine, sine = f32(0), f32(0)
            for k in range(len(_SINE)):
                cosine = cosine * (residual * residual) + _COSINE[k]
                sine = sine * (residual * residual) + _SINE[k]
            real[i] += cosine if used else f32(0)
            imag[i] += sine * residual if used else f32(0)
            count[i] += f32(1) if used else f32(0)
    coherence, pairs = result.temporal_coherence[strip], result.pair_count[strip]
    for i in range(pairs.size):
        length = np.sqrt(real[i] * real[i] + imag[i] * imag[i])
        coherence[i] = min(length / count[i], f32(1)) if count[i] else f32(np.nan)
        pairs[i] = count[i]


@kernel
def _fit_line(
    plan: Elimination,
    multipliers: np.ndarray,
    pivots: np.ndarray,
    years: np.ndarray,
    solution: np.ndarray,
    result: Inversion,
    strip: slice,
) -> None:
    """Fit one slope in time, with an intercept for each piece, by ordinary least squares.

    Fills the rate, its standard error, the rank and the phase. Each piece's phases are shifted so
    that all pieces lie on one line.
    """
    piece_size, centred_time, centred_phase = (
        np.ones(solution.shape),
        np.empty(solution.shape),
        solution.copy(),
    )
    for date, year in enumerate(years):
        centred_time[date].fill(year)
    for values in (piece_size, centred_time, centred_phase):
        _sum_over_pieces(plan, multipliers, pivots, values)
    tt, tx, xx, rank = np.zeros(_STRIP), np.zeros(_STRIP), np.zeros(_STRIP), np.zeros(_STRIP)
    for date, year in enumerate(years):
        for i in range(_STRIP):
            # Time and phase, less their means over the date's piece.
            t = centred_time[date, i] = year - centred_time[date, i] / piece_size[date, i]
            x = centred_phase[date, i] = (
                solution[date, i] - centred_phase[date, i] / piece_size[date, i]
            )
            tt[i] += t * t
            tx[i] += t * x
            xx[i] += x * x
            rank[i] += pivots[date, i] > 0
    rate, std, ranks = result.rate[strip], result.rate_std[strip], result.rank[strip]
    for i in range(rate.size):
        slope = tx[i] / tt[i] if rank[i] else np.nan
        variance = max(xx[i] - slope * tx[i], 0) / (rank[i] - 1) if rank[i] > 1 else np.nan
        rate[i], std[i], ranks[i] = slope, np.sqrt(variance / tt[i]), rank[i]
    for date, year in enumerate(years):
        phase = result.phase[date, strip]
        for i in range(phase.size):
            aligned = (
                centred_phase[date, i]
                - centred_phase[0, i]
                + rate[i] * (year - centred_time[date, i] + centred_time[0, i])
            )
            phase[i] = aligned if piece_size[date, i] > 1.5 else np.nan
    start = result.phase[0, strip]
    for i in range(start.size):
        start[i] = 0 if rank[i] else np.nan
