"""The cycles and labels that make the tiles agree, date by date.

A *piece* is one component of one tile, or that tile's unlabelled rest. Pieces are joined where the
points that two tiles share agree on the cycles between them. What no overlap reaches, such as an
island far from the shore, is joined by a coarse solve on the best points of all tiles.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xunwrap.spacetime.solve import Dates, unwrap_histories

_FEWEST_VOTES, _LEAST_SHARE = 3, 0.9  # for two pieces to get one label


class Points(NamedTuple):
    """Some points of a tile, on (date, point)."""

    cycles: np.ndarray
    labels: np.ndarray
    """-1 where there is no data."""


class Witness(NamedTuple):
    """What a tile tells of itself."""

    sizes: np.ndarray
    """(date, label): the points of each piece, without the overlap."""
    numbers: np.ndarray
    """Of the `shared` points. A point has the same in each tile."""
    shared: Points
    places: np.ndarray
    phase: np.ndarray
    best: Points
    """With their `places` and their wrapped `phase`."""


def tie(tiles: Sequence[Witness], dates: Dates) -> list[np.ndarray]:
    """Return for each tile (date, 2, label) the cycles to add to that piece, and its new label."""
    starts = np.cumsum([0, *(tile.sizes.shape[1] for tile in tiles)])
    numbers = np.concatenate([tile.numbers for tile in tiles])
    order = np.argsort(numbers, kind="stable")
    ones, twins = np.array([order[:-1], order[1:]])[:, np.diff(numbers[order]) == 0]
    places, phase = np.vstack([t.places for t in tiles]), np.hstack([t.phase for t in tiles])
    coarse = unwrap_histories(places, phase, dates)
    found = np.empty((len(phase), 2, starts[-1]), np.int32)
    for date, out in enumerate(found):
        pieces = _Pieces(starts, np.concatenate([tile.sizes[date] for tile in tiles]))
        shared, cycles = _of_date([tile.shared for tile in tiles], starts, date)
        overlaps = list(_votes(shared[ones], shared[twins], cycles[ones] - cycles[twins]))
        best, cycles = _of_date([tile.best for tile in tiles], starts, date)
        pieces.join_by_overlaps(overlaps)
        pieces.join_by_coarse(best, cycles - coarse.cycles[date], coarse.labels[date])
        out[1] = pieces.labels()
        pieces.guess_the_rest(overlaps, best, cycles - coarse.cycles[date])
        out[0] = pieces.shifts
    return np.split(found, starts[1:-1], axis=2)


class _Vote(NamedTuple):
    first: int
    second: int
    cycles: int
    """The commonest difference, the first's less the second's."""
    is_clear: bool


class _Pieces:
    """The pieces of one date. Those of one group agree once their `shifts` are added."""

    def __init__(self, starts: np.ndarray, sizes: np.ndarray) -> None:
        self.groups, self.shifts = np.arange(sizes.size), np.zeros(sizes.size, int)
        self._members = {piece: [piece] for piece in range(sizes.size)}
        self._starts, self._tiles = starts, np.repeat(np.arange(starts.size - 1), np.diff(starts))
        self._is_labelled, self._sizes = self.groups != starts[self._tiles], sizes
        self._doubted: list[int] = []

    def join_by_overlaps(self, votes: list[_Vote]) -> None:
        for first, second, cycles, is_clear in votes:
            if is_clear and self._is_labelled[first] and self._is_labelled[second]:
                self._join(first, second, cycles)
                if self.shifts[second] - self.shifts[first] != cycles:
                    # The tiles contradict each other around a loop, so one has an error within.
                    self._doubted.append(min(first, second, key=self._sizes.__getitem__))

    def join_by_coarse(self, pieces: np.ndarray, cycles: np.ndarray, labels: np.ndarray) -> None:
        """Join the groups that the coarse solve gives one label.

        Groups that lie in one tile stay apart: that tile has seen more than the coarse solve.
        """
        at = (pieces >= 0) & self._is_labelled[pieces] & (labels > 0)
        pieces, largest = pieces[at], dict[int, tuple[int, int]]()
        shifts = self.shifts.copy()
        for vote in _votes(self.groups[pieces], labels[at], cycles[at] + shifts[pieces]):
            if vote.is_clear:
                own = vote.first, vote.cycles - shifts[vote.first]
                other = largest.setdefault(vote.second, own)
                a, b = (self._tiles[self._members[self.groups[p]]] for p in (own[0], other[0]))
                if not np.intersect1d(a, b).size:
                    self._join(own[0], other[0], own[1] - other[1])

    def labels(self) -> np.ndarray:
        """Number the groups from 1 by size, with 0 for the unlabelled rests."""
        groups = self.groups.copy()
        groups[self._doubted] = groups.size + np.array(self._doubted, int)
        sizes = np.bincount(groups, self._sizes * self._is_labelled)
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        return np.asarray((ranks[groups] + 1) * self._is_labelled)

    def guess_the_rest(self, votes: list[_Vote], pieces: np.ndarray, cycles: np.ndarray) -> None:
        """Put all groups on their likeliest cycles: as in their tiles, or else by any evidence."""
        for piece in np.argsort(-self._sizes, kind="stable"):
            rest, end = self._starts[self._tiles[piece] :][:2]
            self._join(piece, min(rest + 1, end - 1), 0)
        for first, second, difference, _ in votes:
            self._join(first, second, difference)
        found = list(_votes(pieces, 0 * pieces, cycles))
        for vote in found[1:]:
            self._join(vote.first, found[0].first, vote.cycles - found[0].cycles)

    def _join(self, first: int, second: int, cycles: int) -> None:
        """Unless they are in one group, make the second's shift exceed the first's by `cycles`."""
        kept, moved = self.groups[first], self.groups[second]
        change = cycles + self.shifts[first] - self.shifts[second]
        if len(self._members[moved]) > len(self._members[kept]):
            kept, moved, change = moved, kept, -change
        if kept != moved:
            members = self._members.pop(moved)
            self._members[kept] += members
            self.groups[members] = kept
            self.shifts[members] += change


def _of_date(tiles: list[Points], starts: np.ndarray, date: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's piece, or -1, and its cycles."""
    pieces = [np.where(t.labels[date] < 0, -1, t.labels[date] + n) for t, n in zip(tiles, starts)]
    return np.concatenate(pieces), np.concatenate([tile.cycles[date] for tile in tiles])


def _votes(first: np.ndarray, second: np.ndarray, cycles: np.ndarray) -> Iterator[_Vote]:
    """Yield a vote for each two pieces that have points in common, from those with the most."""
    ballots = np.column_stack([first, second, cycles]).astype(np.int64)[
        (first >= 0) & (second >= 0)
    ]
    kinds, counts = np.unique(ballots, axis=0, return_counts=True)
    pairs = np.unique(kinds[:, :2], axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(-counts, kind="stable")
    is_clear = (counts >= _FEWEST_VOTES) & (
        counts >= _LEAST_SHARE * np.bincount(pairs, counts)[pairs]
    )
    for at in order[np.sort(np.unique(pairs[order], return_index=True)[1])]:
        yield _Vote._make([*kinds[at].tolist(), is_clear[at]])
