"""The SBAS inversion of each pixel: weighted least squares from pairs to dates, and a line fit.

The dates' phases φ minimise Σ w (φ[second] - φ[first] - y)² over the pairs, whose phase is y and
whose weight is w. The normal matrix is the Laplacian of the network. It is solved by Gaussian
elimination in the form of Grassmann, Taksar and Heyman, where a pivot is the sum of the weights
that are left at its date. Nothing is subtracted, so a pivot is exactly 0 at the last date of each
connected piece, and pixels that lack different pairs need no different code.

Every innermost loop runs over the pixels of a strip, so that LLVM vectorises it.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import TAU, f32, wrapped
from xunwrap.stack.network import Network

_STRIP = 256
_DAYS_A_YEAR = 365.25
# Taylor's series in x², from the highest power down: within 1e-5 from -π to π.
_COSINE = tuple(f32((-1) ** k / factorial(2 * k)) for k in range(7, -1, -1))
_SINE = tuple(f32((-1) ** k / factorial(2 * k + 1)) for k in range(7, -1, -1))


class Elimination(NamedTuple):
    """The order in which dates are eliminated, and the links that each has to those that are left.

    A link is a pair, or a tie between two dates that eliminating a third makes.
    """

    order: np.ndarray
    start: np.ndarray
    """The links of the date `order[step]` are `start[step]` to `start[step + 1]`."""
    other: np.ndarray
    """The date at each link's far end."""
    link: np.ndarray
    """As (date, date): the link between the two."""


class Observations(NamedTuple):
    """As (pair, pixel). All but the phase may have one row for all pairs."""

    phase: np.ndarray
    coherence: np.ndarray
    reliability: np.ndarray
    trusted: np.ndarray
    offset: np.ndarray
    """The radians to subtract from each pair. NaN leaves the pair out."""


class Inversion(NamedTuple):
    """What is found for each pixel, in radians and years. All is NaN where no pair is used."""

    phase: np.ndarray
    """As (date, pixel): 0 at the first date, and NaN at any other that lies in no used pair."""
    rate: np.ndarray
    rate_std: np.ndarray
    temporal_coherence: np.ndarray
    pair_count: np.ndarray
    rank: np.ndarray
    """The dates less the pieces: how many differences between dates the used pairs fix."""


def plan_elimination(network: Network) -> Elimination:
    """Eliminate the date with the fewest links first, which keeps the new links few."""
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
    network: Network, plan: Elimination, pairs: Observations, spare_weight: float = 0
) -> Inversion:
    """Invert `phase - offset`. The weight of what is not trusted is scaled by `spare_weight`."""
    pixels, dates = pairs.phase.shape[1], network.dates.size
    years = (network.dates - network.dates[0]) / np.timedelta64(1, "D") / _DAYS_A_YEAR
    found = Inversion(np.empty((dates, pixels), f32), *np.empty((5, pixels), f32))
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
        f32(spare_weight),
        found,
    )
    return found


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
    spare_weight: np.float32,
    found: Inversion,
) -> None:
    """The buffers are (pair, pixel), (link, pixel) or (date, pixel), for one strip.

    A last strip that is not full is solved whole, with no weight in its spare pixels.
    """
    observed, weight = np.empty((first.size, _STRIP), f32), np.empty(_STRIP, f32)
    shares = np.empty((plan.other.size, _STRIP))
    pivots, solution = np.empty((years.size, _STRIP)), np.empty((years.size, _STRIP))
    for left in range(0, phase.shape[1], _STRIP):
        strip = slice(left, left + _STRIP)
        shares.fill(0)
        solution.fill(0)
        for pair in range(first.size):
            _weigh(
                phase[pair, strip],
                offset[pair],
                coherence[pair % len(coherence), strip],
                reliability[pair % len(reliability), strip],
                trusted[pair % len(trusted), strip],
                spare_weight,
                observed[pair],
                weight,
            )
            a, b = first[pair], second[pair]
            _add_pair(observed[pair], weight, shares[plan.link[a, b]], solution[a], solution[b])
        _eliminate(plan, shares, pivots)
        _substitute(plan, shares, pivots, solution)
        _compare(first, second, observed, solution, found, strip)
        _fit_line(plan, shares, pivots, years, solution, found, strip)


@inline
def _weigh(
    phase: np.ndarray,
    offset: np.float32,
    coherence: np.ndarray,
    reliability: np.ndarray,
    trusted: np.ndarray,
    spare_weight: np.float32,
    observed: np.ndarray,
    weight: np.ndarray,
) -> None:
    """The weight is γ² / (1 - γ²) / (1 + 4π² (1 - r)), for the coherence γ and the reliability r.

    The first part is the Fisher information of the phase, but for a constant. The second grows
    with the variance that a slip of one cycle adds.
    """
    for i in range(phase.size):
        gamma = min(coherence[i], f32(0.999)) if coherence[i] > f32(0.05) else f32(0.05)
        value, factor = phase[i] - offset, f32(1) if trusted[i] else spare_weight
        chance = min(reliability[i], f32(1)) if reliability[i] > 0 else f32(0)
        used = (factor > 0) & (abs(value) < f32(1e30))
        observed[i] = value if used else f32(np.nan)
        variance = (f32(1) - gamma * gamma) * (f32(1) + TAU * TAU * (f32(1) - chance))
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
    """Add a pair to the normal equations: to its link, and to the right side at its dates."""
    for i in range(_STRIP):
        pull = np.float64(weight[i]) * observed[i] if weight[i] > 0 else 0.0
        link[i] += weight[i]
        first[i] -= pull
        second[i] += pull


@inline
def _add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(_STRIP):
        total[i] += a[i] * b[i]


@kernel
def _eliminate(plan: Elimination, shares: np.ndarray, pivots: np.ndarray) -> None:
    """Turn each link's weight into its share of its date's pivot."""
    inverse, weight = np.empty(_STRIP), np.empty(_STRIP)
    for step, date in enumerate(plan.order):
        pivot, links = pivots[date], range(plan.start[step], plan.start[step + 1])
        pivot.fill(0)
        for link in links:
            for i in range(_STRIP):
                pivot[i] += shares[link, i]
        for i in range(_STRIP):
            inverse[i] = 1 / pivot[i] if pivot[i] > 0 else 0.0
        for link in links:
            for i in range(_STRIP):
                weight[i] = shares[link, i]
                shares[link, i] *= inverse[i]
            for done in range(plan.start[step], link):
                between = plan.link[plan.other[link], plan.other[done]]
                _add_product(shares[between], weight, shares[done])


@kernel
def _forward(plan: Elimination, shares: np.ndarray, values: np.ndarray) -> None:
    for step, date in enumerate(plan.order):
        for link in range(plan.start[step], plan.start[step + 1]):
            _add_product(values[plan.other[link]], shares[link], values[date])


@kernel
def _backward(plan: Elimination, shares: np.ndarray, values: np.ndarray) -> None:
    for step in range(plan.order.size - 1, -1, -1):
        for link in range(plan.start[step], plan.start[step + 1]):
            _add_product(values[plan.order[step]], shares[link], values[plan.other[link]])


@kernel
def _substitute(
    plan: Elimination, shares: np.ndarray, pivots: np.ndarray, values: np.ndarray
) -> None:
    """Turn the right side into the solution that is 0 at the last date of each piece."""
    _forward(plan, shares, values)
    for date in range(len(values)):
        for i in range(_STRIP):
            values[date, i] = values[date, i] / pivots[date, i] if pivots[date, i] > 0 else 0.0
    _backward(plan, shares, values)


@kernel
def _sum_over_pieces(
    plan: Elimination, shares: np.ndarray, pivots: np.ndarray, values: np.ndarray
) -> None:
    """Give each date its piece's sum. A date's shares add up to 1, so all flows to the last."""
    _forward(plan, shares, values)
    for date in range(len(values)):
        for i in range(_STRIP):
            values[date, i] = 0.0 if pivots[date, i] > 0 else values[date, i]
    _backward(plan, shares, values)


@kernel
def _compare(
    first: np.ndarray,
    second: np.ndarray,
    observed: np.ndarray,
    solution: np.ndarray,
    found: Inversion,
    strip: slice,
) -> None:
    """Temporal coherence: the length of the mean phasor of the used pairs' residuals."""
    real, imag, count = np.zeros(_STRIP, f32), np.zeros(_STRIP, f32), np.zeros(_STRIP, f32)
    for pair in range(first.size):
        seen, a, b = observed[pair], solution[first[pair]], solution[second[pair]]
        for i in range(_STRIP):
            residual, used = wrapped(seen[i] - f32(b[i] - a[i])), seen[i] == seen[i]
            cosine, sine = f32(0), f32(0)
            for k in range(len(_SINE)):
                cosine = cosine * (residual * residual) + _COSINE[k]
                sine = sine * (residual * residual) + _SINE[k]
            real[i] += cosine if used else f32(0)
            imag[i] += sine * residual if used else f32(0)
            count[i] += f32(1) if used else f32(0)
    coherence, pairs = found.temporal_coherence[strip], found.pair_count[strip]
    for i in range(pairs.size):
        length = np.sqrt(real[i] * real[i] + imag[i] * imag[i])
        coherence[i] = min(length / count[i], f32(1)) if count[i] else f32(np.nan)
        pairs[i] = count[i]


@kernel
def _fit_line(
    plan: Elimination,
    shares: np.ndarray,
    pivots: np.ndarray,
    years: np.ndarray,
    solution: np.ndarray,
    found: Inversion,
    strip: slice,
) -> None:
    """Fit one slope, with an intercept for each piece, and move all pieces onto one line."""
    size, lag, level = np.ones(solution.shape), np.empty(solution.shape), solution.copy()
    for date, year in enumerate(years):
        lag[date].fill(year)
    for values in (size, lag, level):
        _sum_over_pieces(plan, shares, pivots, values)
    tt, tx, xx, rank = np.zeros(_STRIP), np.zeros(_STRIP), np.zeros(_STRIP), np.zeros(_STRIP)
    for date, year in enumerate(years):
        for i in range(_STRIP):
            # Time and phase, less their means over the date's piece.
            t = lag[date, i] = year - lag[date, i] / size[date, i]
            x = level[date, i] = solution[date, i] - level[date, i] / size[date, i]
            tt[i] += t * t
            tx[i] += t * x
            xx[i] += x * x
            rank[i] += pivots[date, i] > 0
    rate, std, ranks = found.rate[strip], found.rate_std[strip], found.rank[strip]
    for i in range(rate.size):
        slope = tx[i] / tt[i] if rank[i] else np.nan
        scatter = max(xx[i] - slope * tx[i], 0) / (rank[i] - 1) if rank[i] > 1 else np.nan
        rate[i], std[i], ranks[i] = slope, np.sqrt(scatter / tt[i]), rank[i]
    for date, year in enumerate(years):
        phase = found.phase[date, strip]
        for i in range(phase.size):
            moved = level[date, i] - level[0, i] + rate[i] * (year - lag[date, i] + lag[0, i])
            phase[i] = moved if size[date, i] > 1.5 else np.nan
    start = found.phase[0, strip]
    for i in range(start.size):
        start[i] = 0 if rank[i] else np.nan
