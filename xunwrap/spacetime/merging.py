"""Each point's terms of the steady model, from fits along the arcs.

Points are merged into ever larger groups, each with the neighbour that it fits best (Borůvka's
algorithm). The series of all arcs between two groups are summed before the fit, so the link across
a river or a park has the evidence of its whole length, and one wrong arc cannot move a region.
"""

import numpy as np
from scipy import sparse

from xunwrap.spacetime.periodogram import CONSTANT, Fit, Model
from xunwrap.spacetime.smoothing import Smoother

_AMONG_NEIGHBOURS = 1 / np.array([np.inf, 0.3, 1, 0.3, 0.3], np.float32)
"""`Model.scales` for a point among its neighbours, where thermal motion is likelier than creep."""
_SETTLED = 0.6  # a point with this γ, after one search, is not searched again
_VALUES = 2**17  # of the series that are formed at once, so that they stay in the cache


def merged_terms(series: np.ndarray, ends: np.ndarray, model: Model, arcs: Fit) -> np.ndarray:
    """Integrate the arcs' terms to (point, term), relative to some point.

    `arcs` is what `fit_arcs` gives for the arcs with these `ends`.
    """
    terms = np.zeros((len(series), len(model.design)), np.float32)
    groups, links, shifts, scores = np.arange(len(series)), ends, arcs.terms, arcs.score
    quality = np.zeros(len(series), np.float32)
    np.maximum.at(quality, ends.ravel(), np.tile(arcs.coherence, 2))
    while links.size:
        parents, offsets = _merge(groups.max() + 1, links, shifts, scores)
        terms += offsets[groups]
        groups = np.unique(parents, return_inverse=True)[1][groups]
        first, second = groups[ends]
        ends = np.where(first < second, ends, ends[::-1])[:, first != second]
        keys = groups[ends[0]] * len(series) + groups[ends[1]]
        ends = ends[:, np.argsort(keys, kind="stable")]
        starts = np.flatnonzero(np.diff(np.sort(keys), prepend=-1))
        links = groups[ends[:, starts]]
        if links.size:
            weights = quality[ends].prod(axis=0) ** 4 + 1e-6
            shifts, scores = _fit_links(series, ends, starts, weights, terms, model)
    return terms


def fit_arcs(series: np.ndarray, ends: np.ndarray, model: Model) -> Fit:
    """Return the terms of each arc's end, less those of its start."""
    size = max(_VALUES // series.shape[1], 1)
    pieces = (ends[:, k : k + size] for k in range(0, max(ends.shape[1], 1), size))
    found = [model.fit(series[end] * series[start].conj()) for start, end in pieces]
    return Fit._make(map(np.concatenate, zip(*found)))


def refined(series: np.ndarray, terms: np.ndarray, model: Model, smoother: Smoother) -> Fit:
    """Fit each point anew against its neighbours, whose mean has little noise."""
    model = model._replace(scales=_AMONG_NEIGHBOURS)
    for clear in (1, _SETTLED):
        usual = smoother.near(terms)
        usual[:, CONSTANT] = 0
        own = series * smoother.others(model.removed(series, terms)).conj()
        fit = model.fit(model.removed(own, usual), terms - usual, clear)
        terms = fit.terms + usual
    return fit._replace(terms=terms)


def _fit_links(
    series: np.ndarray,
    ends: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    model: Model,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shift and the score of each link, whose arcs are the run from one of `starts`."""
    bounds, size = np.append(starts, weights.size), max(_VALUES // series.shape[1], 1)
    sums = sparse.csr_array((weights, np.arange(weights.size), bounds))
    differences = terms[ends[1]] - terms[ends[0]]
    # With the mean difference left in the series, the prior holds for the ground's own.
    means = sums @ differences / sums.sum(axis=1)[:, None]
    means[:, CONSTANT] = 0
    differences -= np.repeat(means, np.diff(bounds), axis=0)
    found, cuts = [], np.unique(starts // size, return_index=True)[1]
    for first, last in zip(cuts, [*cuts[1:], starts.size]):
        own = slice(bounds[first], bounds[last])
        arcs = model.removed(series[ends[1, own]] * series[ends[0, own]].conj(), differences[own])
        part = weights[own], np.arange(len(arcs)), bounds[first : last + 1] - own.start
        found.append(model.fit((sparse.csr_array(part) @ arcs.view("f4")).view("c8")))
    fit = Fit._make(map(np.concatenate, zip(*found)))
    return fit.terms - means, fit.score


def _merge(
    count: int, links: np.ndarray, shifts: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Join each group by its best link. Returns each one's root, and its shift from that root."""
    order, best = np.argsort(scores, kind="stable"), np.zeros(count, int)
    np.maximum.at(best, links[:, order].ravel(), np.tile(np.arange(order.size), 2))
    best, own = order[best], np.arange(count)
    is_end = links[1, best] == own
    parents = links[1 - is_end, best]
    offsets = np.where(is_end[:, None], shifts[best], -shifts[best])
    # A group with only a weak link waits until its neighbours have grown, and share more arcs.
    is_weak = scores[best] < np.sort(scores[best])[count // 3]
    is_root = is_weak | ((parents[parents] == own) & (own < parents))
    parents[is_root], offsets[is_root] = own[is_root], 0
    while (parents[parents] != parents).any():
        offsets += offsets[parents]
        parents = parents[parents]
    return parents, offsets
