"""Unwrapping the phase histories of some points, all in memory.

1. Along each arc of a triangulation, steady motion and a height are fitted, and these fits are
   merged into terms for each point. Steep, unsteady motion is estimated apart.
2. What remains at each date is mostly the troposphere's delay, and motion that the model lacks,
   such as an earthquake. It is smoothed over the neighbours, and unwrapped by minimum-cost flow.
3. Each value gets the cycle nearest to the sum of both. No date's errors pass to another.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xunwrap.estimate.residues import phasors, wrap
from xunwrap.kernels.pointwise import f32
from xunwrap.spacetime import trust
from xunwrap.spacetime.merging import fit_arcs, merged_terms, refined
from xunwrap.spacetime.mesh import Mesh
from xunwrap.spacetime.mesh_flow import Flow
from xunwrap.spacetime.periodogram import VELOCITY, Fit, Model
from xunwrap.spacetime.smoothing import Smoother, agreement, arc_agreement, arc_weights
from xunwrap.spacetime.unsteady import poorly_followed, unsteady_motion

FEWEST_DATES = 3
_MANY_DATES = 20  # from here on, noise hardly ever fits the model by chance
_LEAST_COHERENCE = 0.4
"""Points with less temporal coherence stay out of the triangulation, where they would part the
good ones from each other. They are fitted to those afterwards."""
_MOST_NOISE = 0.15
"""If a larger share of the points has no good arc, the triangulation is made again without them."""


class Dates(NamedTuple):
    years: np.ndarray
    """Ascending, from any origin."""
    baselines: np.ndarray | None
    """In any unit."""


class Unwrapped(NamedTuple):
    """The arrays are (date, point), and 0 where there is no data."""

    cycles: np.ndarray
    """int32: what is to be added to the phase within ±π."""
    reliability: np.ndarray
    labels: np.ndarray


class _Estimate(NamedTuple):
    """The arrays are (date, point)."""

    phase: np.ndarray
    """Unwrapped, and without noise."""
    signal: np.ndarray
    """The probability that the value is more than noise."""
    variance: np.ndarray
    groups: np.ndarray


def unwrap_histories(
    places: np.ndarray, phase: np.ndarray, dates: Dates, coherence: np.ndarray | None = None
) -> Unwrapped:
    """Unwrap float32 `phase` on (date, point), within ±π or NaN. Each point has data at some date.

    One date keeps its phase: that which is zero throughout, or else the first.
    """
    is_valid = np.isfinite(phase)
    found = Unwrapped(*(np.zeros(phase.shape, dtype) for dtype in (np.int32, f32, np.uint32)))
    if (used := np.flatnonzero(is_valid.any(axis=1))).size < FEWEST_DATES:
        return found
    phase, is_valid = np.nan_to_num(phase[used]), is_valid[used]
    anchor = int(np.argmax(np.abs(phase).max(axis=1) < 1e-3))
    models = [Model.of(dates.years[used], None)]
    if dates.baselines is not None:
        models.append(Model.of(dates.years[used], dates.baselines[used]))
    series = np.ascontiguousarray((phasors(phase) * is_valid).T)
    is_good = np.ones(len(places), bool) if coherence is None else ~(coherence < _LEAST_COHERENCE)
    fitted = _estimate(places, series, models, anchor, is_good | ~is_good.any())
    residual = wrap(phase - fitted.phase)
    cycles = np.rint((fitted.phase + residual - phase) / (2 * np.pi)).astype(np.int32)
    for date, at in enumerate(used):
        found.cycles[at] = (cycles[date] - cycles[anchor]) * is_valid[date]
        variance = fitted.variance[date] + fitted.variance[anchor]
        chance = trust.cycle_chance(residual[date] - residual[anchor], variance)
        chance *= np.minimum(fitted.signal[date], fitted.signal[anchor]) * is_valid[date]
        found.labels[at] = trust.ranked(fitted.groups[date], chance > trust.LEAST_RELIABILITY)
        # In no component, a value's cycle is at best a guess.
        found.reliability[at] = np.where(
            (found.labels[at] == 0) & (chance > trust.LEAST_RELIABILITY), 0.5, chance
        )
    return found


def _estimate(
    places: np.ndarray, series: np.ndarray, models: list[Model], anchor: int, is_good: np.ndarray
) -> _Estimate:
    """Solve for the good points, and fit the others to them."""
    mesh = Mesh.of(places[is_good])
    model = _best_of(models, series[is_good], mesh.ends)
    arcs = fit_arcs(series[is_good], mesh.ends, model)
    is_linked = np.zeros(len(mesh.places), bool)
    is_linked[mesh.ends[:, trust.scatterer_chance(arcs.score, series.shape[1]) > 0.1]] = True
    if 0 < is_linked.mean() < 1 - _MOST_NOISE:
        is_good[is_good] = is_linked
        mesh = Mesh.of(places[is_good])
        arcs = fit_arcs(series[is_good], mesh.ends, model)
    if is_good.all():
        return _on_mesh(mesh, series, model, anchor, arcs)
    good = _on_mesh(mesh, series[is_good], model, anchor, arcs)
    nearest = np.cumsum(is_good) - 1
    nearest[~is_good] = KDTree(mesh.places).query(places[~is_good])[1]
    found, others = _Estimate(*(values[:, nearest] for values in good)), np.flatnonzero(~is_good)
    fit = model.fit(series[others] * phasors(-found.phase[:, others].T))
    found.phase[:, others] += model.phase(fit.terms).T
    found.signal[:, others] *= trust.scatterer_chance(fit.score, series.shape[1])
    found.variance[:, others] = trust.phase_variance(fit.coherence)
    return found


def _best_of(models: list[Model], series: np.ndarray, ends: np.ndarray) -> Model:
    """Choose between the models without and with heights, on a sample of the arcs.

    Heights that the ground does not have would only take up noise, and then cycles.
    """
    if len(models) == 1:
        return models[0]
    without, with_heights = (
        fit_arcs(series, ends[:, :: ends.shape[1] // 2048 + 1], model).score for model in models
    )
    # A few towers are reason enough, even if all other arcs do better without.
    are_towers = np.count_nonzero(with_heights > without + 12) > 0.003 * without.size
    return models[int(are_towers or with_heights.sum() > (without + 1).sum())]


def _on_mesh(mesh: Mesh, series: np.ndarray, model: Model, anchor: int, arcs: Fit) -> _Estimate:
    ends, terms = mesh.ends, merged_terms(series, mesh.ends, model, arcs)
    if (motion := unsteady_motion(mesh, series, terms, model, arcs)) is not None:
        series = series * phasors(-motion)
        arcs = fit_arcs(series, ends, model)
        terms = merged_terms(series, ends, model, arcs)
    weights = arc_weights(arcs.coherence)
    smoother, flow = Smoother(mesh, weights), Flow(mesh)
    is_unsure = np.zeros(len(series), bool)
    if motion is not None:
        is_unsure = poorly_followed(mesh, motion, arcs, smoother)
    flow_weights = weights * np.where(is_unsure[ends].any(axis=0), f32(0.1), f32(1))
    for is_last in (False, True):
        fit = refined(series, terms, model, smoother)
        remainder = model.removed(series, fit.terms)
        variance = trust.phase_variance(arc_agreement(remainder, ends))
        # Where an arc's own velocity is clearly better, the merged terms have gone wrong.
        gaps = arcs.terms - (fit.terms[ends[1]] - fit.terms[ends[0]])
        is_better = (arcs.score > 5) & (arcs.coherence > np.exp(-variance / 2) + 0.1)
        conflicts = np.flatnonzero(is_better & (np.abs(gaps[:, VELOCITY]) > 1))
        expected = model.phase(gaps[conflicts]).T
        expected += wrap(expected[0]) - expected[0]
        smooth, signal, around = _smoothed(remainder, fit, smoother)
        delays = _delays(smooth, around, smoother, flow, flow_weights, conflicts, expected)
        phase = delays + model.phase(fit.terms).T
        if is_last or conflicts.size <= 0.001 * weights.size:
            break
        terms = np.einsum("dp,kd->pk", phase + wrap(np.angle(series).T - phase), model.inverse)
    if series.shape[1] < _MANY_DATES:
        signal *= _ground_chance(mesh, series, fit)
    in_conflict = np.bincount(conflicts, minlength=weights.size)
    is_doubtful = is_unsure | (smoother.near(smoother.of_arcs(in_conflict, weights)) > 0.05)
    variance[is_doubtful[ends].all(axis=0)] = np.inf
    groups = trust.components(delays, signal > 0.5, anchor, ends, variance)
    phase += 0 if motion is None else motion.T
    return _Estimate(phase, signal, trust.phase_variance(around.T.clip(0.1)), groups)


def _ground_chance(mesh: Mesh, series: np.ndarray, fit: Fit) -> np.ndarray:
    plain = Smoother(mesh, np.ones(mesh.ends.shape[1], f32))  # Weights would favour luck.
    intervals = series[:, 1:] * series[:, :-1].conj()
    raw = agreement(intervals, plain.others(intervals)).mean(axis=1)
    scores = fit.score * (series.shape[1] > 4)  # Fewer dates always fit.
    return trust.ground_chance(*plain.others(plain.others(np.column_stack([scores, raw]))).T)


def _smoothed(
    remainder: np.ndarray, fit: Fit, smoother: Smoother
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the smoothed remainder and the chance of signal, on (date, point), and the agreement
    among each point's neighbours, on (point, date). The smoothing reaches further where noise is
    strong.
    """
    smooth = smoother.others(remainder)
    own = agreement(remainder, smooth)
    around = smoother.others(own)
    signal = trust.date_chance(own, around) * (remainder != 0)
    signal *= trust.scatterer_chance(fit.score, remainder.shape[1])[:, None]
    smooth = smoother.with_own(remainder, smooth)
    share = 1 - 1 / (1 + 10 * (1 - smoother.near(fit.coherence)[:, None]))
    smooth += share * (smoother.near(smoother.near(smooth)) - smooth)
    return smooth.T.copy(), signal.T.copy(), around


def _delays(
    smooth: np.ndarray,
    around: np.ndarray,
    smoother: Smoother,
    flow: Flow,
    weights: np.ndarray,
    conflicts: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    """Unwrap each date in space. Along the `conflicts`, its differences are as `expected`.

    Ground that is noise at one date takes the phase of the nearest that is not, so that the cycles
    carry across it as they do across a gap.
    """
    wide = smoother.others(smoother.others(around))
    usual = np.quantile(wide, 0.75, axis=1, keepdims=True)
    is_known = ((wide > 0.65 * usual) & (around > 0.5 * usual)).T.copy()
    delays, differences = np.empty(smooth.shape, f32), np.zeros(weights.size, f32)
    for date, (own, known) in enumerate(zip(smooth, is_known)):
        differences[conflicts] = expected[date]
        filled, strength = np.angle(own)[smoother.sources(known)], np.abs(own).clip(max=1)
        delays[date] = flow.unwrap(filled, np.where(known, strength, 0.05), weights, differences)
    return delays
