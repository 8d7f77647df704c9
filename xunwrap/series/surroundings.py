"""Judging what a pixel's own pairs leave to assumption, by the ground around it.

Both rules are heuristic, and work on *nodes*: one pixel from each cell of a coarse grid.

**A far bank** or an island that no pair joins to the reference can be a whole cycle off in every
interval, which time cannot reveal. It keeps its velocity only if its shore moves nearly like the
nearest joined ground. Its pixels are then known by their labels.

**A gap in time** hides whatever happened in it. A pixel keeps its velocity unless the nearest
ground that does have pairs across the gap has moved abruptly there.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xunwrap.series.model import Model

# In radians: the most by which a shore may gain on the opposite one in a usual interval, and may
# scatter about that trend. An alias gains 2π, and slips at random dates scatter by about 1.8.
_MOST_GAIN, _MOST_SCATTER = 0.15 * 2 * np.pi, 1.3
_NEIGHBOURS = 8
_LABELS = 4096  # a component with a higher label is too small to hold a node
# A move is abrupt above so many radians, and so many standard deviations of the pixel's own moves.
_LEAP, _LEAP_SIGMAS = np.pi, 5


class Nodes(NamedTuple):
    """The sampled pixels whose histories are accepted."""

    places: np.ndarray
    """(node, 2), in units of the nodes' spacing."""
    history: np.ndarray
    """(date, node), in radians."""
    residual: np.ndarray
    """The same less the model."""
    gaps: np.ndarray
    joined: np.ndarray


def supported_labels(nodes: Nodes, labels: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Find the components most of whose nodes are joined or on a supported bank, as (pair, label).

    `labels` are (pair, node).
    """
    supported, apart = nodes.joined.copy(), np.flatnonzero(~nodes.joined)
    if apart.size and supported.any():
        banks = _banks(nodes.places[apart], labels[:, apart])
        distance, opposite = _tree(nodes.places[supported]).query(nodes.places[apart])
        nearest = np.full(banks.max() + 1, np.inf)
        np.minimum.at(nearest, banks, distance)
        is_shore = distance <= 1.5 * nearest[banks] + 2
        across = nodes.history[:, apart] - nodes.history[:, supported][:, opposite]
        shores = sparse.csr_array((is_shore * 1.0, (np.arange(apart.size), banks)))
        counts = np.isfinite(across) @ shores
        across = np.nan_to_num(across) @ shores / np.maximum(counts, 1)
        line = Model(dates)
        fit = line.fit(across, counts > 0)
        gain = fit.terms[0] * np.median(np.diff(line.design[:, 0]))
        scatter = np.ma.masked_invalid(fit.history - line.design @ fit.terms).std(axis=0)
        is_quiet = (np.abs(gain) < _MOST_GAIN) & (scatter.filled(np.inf) < _MOST_SCATTER)
        supported[apart] = is_quiet[banks]
    labels = _small(labels)
    votes = [np.bincount(row, 2.0 * supported - 1, labels.max(initial=0) + 1) for row in labels]
    return np.array(votes) > 0


def on_supported_bank(table: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Tell for each pixel of (pair, pixel) whether most of its labels are in `supported_labels`."""
    own = _small(labels)
    found = np.take_along_axis(table, own * (own < table.shape[1]), axis=1)
    is_known = (own > 0) & (own < table.shape[1])
    return 2 * (found & is_known).sum(axis=0) > (labels > 0).sum(axis=0)


def leaps(nodes: Nodes) -> np.ndarray:
    """List each abrupt move's interval and place, as (n, 3).

    A node that has a gap there takes the move of the nearest one that has none.
    """
    moves = np.ma.masked_invalid(np.where(nodes.gaps, np.nan, np.diff(nodes.residual, axis=0)))
    if not moves.count():
        return np.empty((0, 3), np.float32)
    moves = np.abs(moves - np.ma.median(moves, axis=0))
    limit = np.ma.maximum(_LEAP_SIGMAS * 1.48 * np.ma.median(moves, axis=0), _LEAP)
    is_seen, is_leap = ~np.ma.getmaskarray(moves), (moves > limit).filled(False)
    for seen, leap in zip(is_seen, is_leap):
        if leap.any() and not seen.all():
            leap[~seen] = leap[seen][_tree(nodes.places[seen]).query(nodes.places[~seen])[1]]
    interval, node = np.nonzero(is_leap)
    return np.column_stack([interval, nodes.places[node]]).astype(np.float32)


def leaps_in_gaps(found: np.ndarray, gaps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Tell for each pixel whether one of the `leaps` lies in one of its gaps, within a
    node of it.
    """
    hit = np.zeros(gaps.shape[1], bool)
    for interval in np.intersect1d(np.flatnonzero(gaps.any(axis=1)), found[:, 0]).astype(int):
        tree, at = _tree(found[found[:, 0] == interval, 1:]), gaps[interval]
        hit[at] |= np.isfinite(tree.query(places[at], distance_upper_bound=1.5)[0])
    return hit


def _banks(places: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Number the bank that each node lies on.

    Neighbours get the same if they share their label in most pairs.
    """
    nodes, count = np.arange(len(places)), min(_NEIGHBOURS + 1, len(places))
    others = _tree(places).query(places, [*range(1, count + 1)])[1].T
    is_same = [
        2 * ((labels == labels[:, o]) & (labels > 0)).sum(axis=0) > len(labels) for o in others
    ]
    ends = np.broadcast_to(nodes, others.shape)[np.array(is_same)], others[np.array(is_same)]
    links = sparse.csr_array((np.ones(ends[0].size), ends), (nodes.size,) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1]


def _small(labels: np.ndarray) -> np.ndarray:
    return np.where((labels > 0) & (labels < _LABELS), labels, 0).astype(np.uint16)


def _tree(places: np.ndarray) -> KDTree:
    return KDTree(places, balanced_tree=False, compact_nodes=False)
