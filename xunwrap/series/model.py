"""The model of motion that is fitted to each pixel's history, and the errors of that fit.

The history x is fitted by ordinary least squares with a constant for each subset of dates, and

    v t + Σ sₖ [t > tₖ] + Σ (aₖ cos 2πt/Tₖ + bₖ sin 2πt/Tₖ) − h B,

for the time t in years, steps at tₖ, periods Tₖ, and each date's perpendicular baseline B.

Its noise has two parts. The pairs' noise is a random walk, whose variances q the inversion gives.
The dates' noise, such as the atmosphere's, has the covariance σ² R, with R = ρ^|i − j| for the
dates i and j. ρ is one number for the whole image. σ² is what the walk leaves of the residuals:

    σ² = (Σ r² − Σ qₖ |M uₖ|²) / tr(M R),

where M projects onto the residuals, and uₖ is a unit step after date k. A coefficient gᵀx then has
the variance σ² gᵀRg + Σ qₖ (gᵀuₖ)². With n degrees of freedom σ² is uncertain itself, so it is
multiplied by n / (n − 2), as for Student's distribution.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xunwrap.kernels.jit import inline, kernel

YEAR = np.timedelta64(round(365.25 * 86_400), "s")
_CORRELATIONS = np.linspace(0, 0.95, 20)
_DEPENDENT = 1e-9  # a term is a sum of the earlier ones if under this share of its square is left


class Fit(NamedTuple):
    """float32, with the pixels on the last axis, and in the units of the histories."""

    history: np.ndarray
    """(date, pixel): 0 at the first date, with all subsets on one curve; NaN at a lacking date."""
    history_std: np.ndarray
    terms: np.ndarray
    """(term, pixel), as the columns of `Model.design`; NaN where the dates do not determine one."""
    terms_std: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    dates: np.ndarray
    """datetime64, in ascending order."""
    steps: np.ndarray = field(default_factory=lambda: np.array([], "M8[s]"))
    periods: tuple[float, ...] = ()
    """In years."""
    baselines: np.ndarray | None = None
    """Each date's in metres, if the DEM error is fitted."""

    @property
    def design(self) -> np.ndarray:
        """The design matrix, (date, term): the terms of `motion`, and lastly the DEM error's."""
        height = [] if self.baselines is None else [self.baselines[0] - self.baselines]
        return np.column_stack([self.motion(self.dates), *height])

    def motion(self, dates: np.ndarray) -> np.ndarray:
        """Return (date, term): the terms of the velocity, each step, and each period's cosine and
        sine.
        """
        years = (dates - self.dates[0]) / YEAR
        waves = (f(2 * np.pi * years / period) for period in self.periods for f in (np.cos, np.sin))
        return np.column_stack([years, *(dates > step for step in self.steps), *waves])

    def fit(
        self,
        history: np.ndarray,
        subset: np.ndarray,
        drift: np.ndarray | None = None,
        correlation: float = 0,
    ) -> Fit:
        """Fit the model to each pixel.

        The arrays are those of an `Inversion`, and `correlation` is ρ.
        """
        design, (dates, pixels) = np.ascontiguousarray(self.design.T), history.shape
        found = Fit(
            *np.empty((2, dates, pixels), np.float32),
            *np.empty((2, len(design), pixels), np.float32),
        )
        drift = np.zeros((dates - 1, pixels), np.float32) if drift is None else drift
        history, drift = (np.ascontiguousarray(a, np.float32) for a in (history, drift))
        subset = np.ascontiguousarray(subset, np.uint16)
        assert subset.max(initial=0) <= dates, "the kernel counts in an array with a place for each"
        _fit(design, float(correlation), history, subset, drift, found)
        return found

    def correlation(self, history: np.ndarray, subset: np.ndarray, drift: np.ndarray) -> float:
        """Estimate ρ from the pixels that have the commonest set of dates.

        It is the value at which Σ (Δr)² / Σ r², less the walk's part of each, is as expected.
        """
        if not history.size:
            return 0
        keys = np.random.default_rng(0).integers(2**40, size=len(subset)) @ subset
        _, first, count = np.unique(keys, return_index=True, return_counts=True)
        usual, own = keys == keys[first[count.argmax()]], subset[:, first[count.argmax()]]
        dates = np.flatnonzero(own)
        design = np.column_stack([self.design, own[:, None] == np.unique(own[dates])])[dates]
        project = np.eye(dates.size) - design @ np.linalg.pinv(design)
        if np.trace(project) < 4:
            return 0
        steps, lags = dates[:, None] > np.arange(len(drift)), abs(dates - dates[:, None])
        walk, found, expected = np.nan_to_num(drift[:, usual]), [], []
        for operator in (np.diff(project, axis=0), project):
            squares = np.square(operator @ history[np.ix_(dates, usual)]).sum(axis=0)
            found.append([squares, squares - np.square(operator @ steps).sum(axis=0) @ walk])
            by_lag = np.bincount(lags.ravel(), (operator.T @ operator).ravel())
            expected.append(np.polyval(by_lag[::-1], _CORRELATIONS))
        weights = 1 / (found[0][0] + np.median(found[0][0]) + 1e-30)
        rough, total = (weights @ own for _, own in found)
        ratios = expected[0] / expected[1]
        return float(np.interp(-rough / total, -ratios, _CORRELATIONS)) if total > 0 else 0


@kernel
def _fit(
    design: np.ndarray,
    rho: float,
    history: np.ndarray,
    subset: np.ndarray,
    drift: np.ndarray,
    found: Fit,
) -> None:
    """Fill `found`. What depends only on a pixel's subsets is kept while the next has the same."""
    terms, dates = design.shape
    own, sizes, means = np.zeros(dates, np.uint16), np.zeros(dates + 1), np.zeros(dates + 1)
    centred, gains, tails = np.zeros((3, terms, dates))
    x, r, walk, shifts, lagged = np.zeros((5, dates))
    values, spread, totals = np.zeros(terms), np.zeros(terms), np.zeros(2)
    of_dates = 2 * (1 - rho ** np.arange(dates))
    for i in range(history.shape[1]):
        is_same = i > 0
        for d in range(dates):
            is_same &= own[d] == subset[d, i]
            own[d], x[d] = subset[d, i], history[d, i]
            walk[d] = drift[d - 1, i] if d and drift[d - 1, i] > 0 else 0.0
        if not is_same:
            _prepare(design, rho, own, sizes, centred, gains, tails, spread, lagged, totals)
            for d in range(dates):
                shifts[d] = design[0, d] - centred[0, d]  # the mean time of the date's subset
        _centre(x, own, sizes, means, x)
        for d in range(dates):
            r[d] = x[d]
        for p in range(terms):
            values[p] = _dot(gains[p], x)
            for d in range(dates):
                r[d] -= values[p] * centred[p, d]
        trace, freedom = totals
        variance = max(_dot(r, r) - _dot(walk, lagged), 0) / trace if freedom > 0 else np.nan
        variance *= freedom / max(freedom - 2, freedom / 3) if freedom > 0 else 1
        for p in range(terms):
            found.terms[p, i] = values[p] if spread[p] > 0 else np.nan
            error = np.sqrt(variance * spread[p] + _dot(walk, tails[p]))
            found.terms_std[p, i] = error if spread[p] > 0 else np.nan
            for d in range(dates):
                r[d] += values[p] * design[p, d]
        drifted, rate_std = 0.0, found.terms_std[0, i]
        for d in range(dates):
            drifted += walk[d]
            across = 0.0 if own[d] == own[0] else rate_std * (shifts[d] - shifts[0])
            error = np.sqrt(drifted + variance * of_dates[d] + across * across)
            found.history[d, i] = r[d] - r[0] if own[d] else np.nan
            found.history_std[d, i] = error if own[d] else np.nan
        found.history[0, i] = found.history_std[0, i] = 0 if sizes[0] < dates else np.nan


@kernel
def _prepare(
    design: np.ndarray,
    rho: float,
    own: np.ndarray,
    sizes: np.ndarray,
    centred: np.ndarray,
    gains: np.ndarray,
    tails: np.ndarray,
    spread: np.ndarray,
    lagged: np.ndarray,
    totals: np.ndarray,
) -> None:
    """For the subsets `own`, fill the rest, by the Gram-Schmidt process.

    `sizes` counts each subset's dates, and `centred` is the design less each subset's mean. For
    each term, `gains` is g, `tails` is (gᵀuₖ)² and `spread` is gᵀRg, or 0 if the term is not
    determined. `lagged` is |M uₖ|², and `totals` are tr(M R) and the degrees of freedom.
    """
    terms, dates = design.shape
    basis, mix, scratch = np.zeros((terms, dates)), np.eye(terms), np.zeros(dates + 1)
    sizes.fill(0)
    for d in range(dates):
        sizes[own[d]] += 1
    scratch.fill(0)
    left, trace, freedom = 0.0, dates - sizes[0], dates - sizes[0]
    for d in range(dates - 1, -1, -1):
        if own[d]:
            left += 1 - (2 * scratch[own[d]] + 1) / sizes[own[d]]
            scratch[own[d]] += 1
        lagged[d] = left
    for label in range(1, dates + 1):
        if sizes[label]:
            for d in range(dates):
                scratch[d] = own[d] == label
            trace, freedom = trace - _correlated(scratch[:dates], rho) / sizes[label], freedom - 1
    is_ambiguous = False
    for p in range(terms):
        _centre(design[p], own, sizes, scratch, centred[p])
        for d in range(dates):
            basis[p, d] = centred[p, d]
        for k in range(p):
            share = _dot(basis[k], basis[p])
            for d in range(dates):
                basis[p, d] -= share * basis[k, d]
            for j in range(terms):
                mix[p, j] -= share * mix[k, j]
        square, least = _dot(basis[p], basis[p]), _DEPENDENT * _dot(design[p], design[p])
        scale = 1 / np.sqrt(square) if square > least else 0.0
        is_ambiguous |= not scale and _dot(centred[p], centred[p]) > least
        tail = 0.0
        for d in range(dates - 1, -1, -1):
            basis[p, d] *= scale
            tail += basis[p, d]
            lagged[d] -= tail * tail
        for j in range(terms):
            mix[p, j] *= scale
        trace, freedom = trace - _correlated(basis[p], rho), freedom - (scale > 0)
    for p in range(terms):
        tail = 0.0
        for d in range(dates - 1, -1, -1):
            gains[p, d] = _dot(mix[:, p], basis[:, d])
            tail += gains[p, d]
            tails[p, d] = tail * tail
        spread[p] = 0.0 if is_ambiguous else _correlated(gains[p], rho)
    totals[0], totals[1] = trace, freedom


@kernel
def _centre(
    values: np.ndarray, own: np.ndarray, sizes: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Subtract each subset's mean. A date in none gets 0."""
    if sizes[own[0]] == own.size and own[0]:
        mean = values.sum() / own.size
        for d in range(own.size):
            out[d] = values[d] - mean
        return
    sums.fill(0)
    for d in range(own.size):
        sums[own[d]] += values[d]
    for d in range(own.size):
        out[d] = values[d] - sums[own[d]] / sizes[own[d]] if own[d] else 0.0


@inline
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for d in range(a.size):
        total += a[d] * b[d]
    return total


@inline
def _correlated(values: np.ndarray, rho: float) -> float:
    """Return vᵀRv for the vector v of `values`, where R = ρ^|i − j|."""
    total = earlier = 0.0
    for value in values:
        total += value * (value + 2 * earlier)
        earlier = rho * (earlier + value)
    return total
