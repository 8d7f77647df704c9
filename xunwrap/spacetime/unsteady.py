"""Motion that is steep and unsteady, as over a mine, estimated from date to date.

It is subtracted before unwrapping, as a prior is. Unwrapping each interval and adding them up would
let one stormy date put all later ones a cycle off. So each arc's rate is a running median, which
keeps only motion that lasts, and the rates are integrated by least squares, which cannot slip.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from xunwrap.estimate.residues import phasors
from xunwrap.kernels.jit import inline, kernel
from xunwrap.kernels.pointwise import f32, wrapped
from xunwrap.spacetime.merging import fit_arcs, refined
from xunwrap.spacetime.mesh import Mesh
from xunwrap.spacetime.periodogram import HEIGHT, VELOCITY, Fit, Model
from xunwrap.spacetime.smoothing import Smoother, agreement

_UNSTEADY = 0.8
"""Radians rms by which the motion between neighbours must leave a straight line. Below that the
steady model's remainder can be unwrapped. It must also be twice the median, which is noise."""
_MISSED = 0.45  # radians rms of steady motion between neighbours, that a good estimate leaves
_MARGIN = 4  # rings of neighbours around such ground, so that the estimate has no edge
_LEAST_GAIN = 5  # in the sum of γ² over the arcs of one such zone, for its estimate to be kept


def unsteady_motion(
    mesh: Mesh, series: np.ndarray, terms: np.ndarray, model: Model, arcs: Fit
) -> np.ndarray | None:
    """Estimate the motion on (point, date) in radians, or return `None` if the steady model with
    these `terms` will do.
    """
    if not (spans := np.diff(model.design[VELOCITY])).any() or not mesh.ends.size:
        return None
    spans /= np.median(spans)
    changes, smoother, is_clear = _changes(mesh, series, terms, model)
    swings, none = np.empty(mesh.ends.shape[1], f32), np.empty((0, spans.size), f32)
    _rates(changes, is_clear, spans, mesh.ends, swings, none)
    swing = smoother.near(smoother.near(smoother.of_arcs(swings, 1 / (mesh.lengths + 1e-9) ** 2)))
    if not (zone := swing > max(_UNSTEADY, 2 * np.median(swing))).any():
        return None
    for _ in range(_MARGIN):
        zone |= smoother.near(zone.astype(f32)) > 0
    inside = np.flatnonzero(zone[mesh.ends].all(axis=0))
    ends = np.ascontiguousarray(mesh.ends[:, inside])
    moves = np.zeros((inside.size, series.shape[1]), f32)
    _rates(changes, is_clear, spans, ends, swings, rates := np.empty_like(moves[:, 1:]))
    moves[:, 1:] = np.cumsum(rates * spans, axis=1)
    # Most zones are noise, so each is first tried by itself.
    points, own = np.unique(ends, return_inverse=True)
    own, weights = own.reshape(ends.shape), _closeness(mesh) ** 2
    trial = _integrated(own, weights[inside], np.arange(inside.size), moves)
    gains = fit_arcs(series[points] * phasors(-trial), own, model).coherence ** 2
    gains -= arcs.coherence[inside] ** 2
    graph = sparse.coo_array((np.ones(inside.size), ends), shape=(len(series),) * 2)
    zones = connected_components(graph, directed=False)[1][ends[0]]
    if not (is_kept := np.bincount(zones, gains)[zones] > _LEAST_GAIN).any():
        return None
    return _integrated(mesh.ends, weights, inside[is_kept], moves[is_kept])


def poorly_followed(mesh: Mesh, motion: np.ndarray, arcs: Fit, smoother: Smoother) -> np.ndarray:
    """Return the points at which the `arcs`, fitted without the `motion`, show that it
    has missed much.
    """
    ones = np.ones(mesh.ends.shape[1], f32)
    steepness = np.abs(motion[mesh.ends[1], -1] - motion[mesh.ends[0], -1])
    found = (steepness, np.abs(arcs.terms[:, VELOCITY]).clip(max=4 * _MISSED))
    steep, missed = (smoother.near(smoother.near(smoother.of_arcs(v, ones))) for v in found)
    return np.asarray((steep > np.pi / 2) & (missed > _MISSED))


def _changes(
    mesh: Mesh, series: np.ndarray, terms: np.ndarray, model: Model
) -> tuple[np.ndarray, Smoother, np.ndarray]:
    """Return each interval's smoothed phase without the heights, and where that is more
    than noise.
    """
    intervals, steps = series[:, 1:] * series[:, :-1].conj(), np.diff(model.design[HEIGHT])
    of_intervals, own = Model.of(0 * steps, steps), np.zeros_like(terms)
    own[:, HEIGHT] = terms[:, HEIGHT] * steps.std()
    smoother = Smoother(mesh, _closeness(mesh))
    if of_intervals.heights.size > 1:
        # The steady fit's heights are wrong where that model fails.
        heights = refined(intervals, own, of_intervals, smoother).terms[:, HEIGHT]
        intervals *= phasors(np.outer(-heights / steps.std(), steps))
    smooth = smoother.others(intervals)
    is_clear = smoother.others(agreement(intervals, smooth)) > 0.15
    return np.angle(smoother.with_own(intervals, smooth)), smoother, is_clear


def _closeness(mesh: Mesh) -> np.ndarray:
    """Return how close the two ends of each arc are, from 0 to 1."""
    return np.asarray(1 / (1 + mesh.lengths / (0.3 * np.median(mesh.lengths) + 1e-9)), f32)


def _integrated(
    ends: np.ndarray, weights: np.ndarray, at: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Return the field whose differences best fit `moves` along the arcs `at`, and 0
    along the rest.
    """
    arcs = np.tile(np.arange(weights.size), 2)
    difference = sparse.csr_array((np.repeat([-1.0, 1.0], weights.size), (arcs, ends.ravel())))
    weighted = sparse.diags_array(weights / weights.mean()) @ difference
    normal = difference.T @ weighted + 1e-7 * sparse.eye_array(difference.shape[1])
    factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return np.asarray(factors.solve(weighted[at].T @ moves), f32, order="C")


@inline
def _median(a: f32, b: f32, c: f32, d: f32, e: f32) -> f32:
    low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    return max(min(low, high), min(max(low, high), e))


@kernel
def _rates(
    changes: np.ndarray,
    is_clear: np.ndarray,
    spans: np.ndarray,
    ends: np.ndarray,
    swings: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Fill each arc's rms distance from steady motion, and its `rates` if there is room."""
    count = spans.size
    raw, own = np.empty(count + 4, f32), np.empty(count, f32)
    for arc in range(ends.shape[1]):
        start, end = ends[0, arc], ends[1, arc]
        last, rate = -1, f32(0)
        for k in range(count + 1):
            if k == count or (is_clear[start, k] and is_clear[end, k]):
                if k < count:
                    rate = wrapped(changes[end, k] - changes[start, k]) / spans[k]
                # Across dates that are noise, the rate is interpolated.
                before = raw[last + 2] if last >= 0 else rate
                for at in range(last + 1, k + 1):
                    raw[at + 2] = before + (rate - before) * (at - last) / (k - last)
                last = k
        raw[0], raw[1], raw[-2], raw[-1] = raw[4], raw[3], raw[-4], raw[-5]
        total = f32(0)
        for k in range(count):
            own[k] = _median(raw[k], raw[k + 1], raw[k + 2], raw[k + 3], raw[k + 4])
            total += own[k]
        moved = first = second = f32(0)
        for k in range(count):
            moved += (own[k] - total / f32(count)) * spans[k]
            first += moved
            second += moved * moved
        swings[arc] = np.sqrt(abs(second / count - (first / count) ** 2))
        for k in range(count * (len(rates) > 0)):
            rates[arc, k] = own[k]
