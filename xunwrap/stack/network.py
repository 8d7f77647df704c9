"""The network of dates and pairs: its loops and its connected pieces."""

from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr
from scipy import sparse

from xunwrap.data.dates import parse_date, share_a_day
from xunwrap.plan.runner import loaded

DATE_COORDS = ("reference_date", "secondary_date")

Step = tuple[int, int]
"""A pair in a path, and 1 if the path runs from its first date to its second, else -1."""


_BASELINE_METRES, _BASELINE_SHARE = 2.0, 0.05
"""A loop's baselines may miss 0 by these metres, plus this share of the sum of their magnitudes.

A judgement: it allows for rounding, and for each pair's own look angle and place along the track.
"""


@dataclass(frozen=True, eq=False)
class Network:
    """The graph of dates and pairs. A pair's phase is its second date's minus its first's."""

    dates: np.ndarray
    """(date,): datetime64, in ascending order."""
    first: np.ndarray
    """(pair,): the index of the reference date, which may be the later one."""
    second: np.ndarray
    """(pair,): the index of the secondary date."""
    dim: Hashable = "pair"

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> Self:
        """Return the network that the coordinates `reference_date` and `secondary_date`
        describe.
        """
        names = data.variables if isinstance(data, xr.Dataset) else data.coords
        if missing := [name for name in DATE_COORDS if name not in names]:
            raise ValueError(
                f"the stack has no {' and no '.join(missing)}; give each pair its dates with "
                "assign_coords(reference_date=('pair', ...), secondary_date=('pair', ...))"
            )
        ends = xr.broadcast(*(data[name] for name in DATE_COORDS))
        if ends[0].ndim != 1 or ends[0].size == 0:
            raise ValueError(
                f"the dates have the sizes {dict(ends[0].sizes)}, but must lie along one "
                "dimension of pairs; keep a single pair's with isel(pair=[0])"
            )
        dates, indices = np.unique(_acquisition_times(ends), return_inverse=True)
        first, second = indices.reshape(2, -1)
        if (same := np.flatnonzero(first == second)).size:
            raise ValueError(
                f"pair {same[0]} has {dates[first[same[0]]]} for both dates; "
                "drop it, or correct its dates"
            )
        return cls(dates, first, second, ends[0].dims[0])

    @classmethod
    def with_hub(cls, times: np.ndarray) -> Self:
        """Build a network for images along `time`, with a pair to each from a made-up
        earlier date.
        """
        dates, second = np.unique(times, return_inverse=True)
        dates = np.r_[dates[:1] - np.timedelta64(1, "D"), dates]
        return cls(dates, np.zeros_like(second), second + 1, "time")

    @cached_property
    def days(self) -> np.ndarray:
        """Each pair's time span in days, never negative."""
        return np.abs(self.dates[self.second] - self.dates[self.first]) / np.timedelta64(1, "D")

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The transposed design matrix, (date, pair): -1 at a first date, and 1 at a second."""
        count = self.first.size
        places = np.concatenate([self.first, self.second]), np.tile(np.arange(count), 2)
        return sparse.csr_array((np.repeat([-1, 1], count), places), dtype=np.float32)

    @cached_property
    def pieces(self) -> np.ndarray:
        """For each date, the number of the connected piece that it lies in, from 0."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.incidence @ self.incidence.T, directed=False)[1]

    @cached_property
    def loops(self) -> sparse.csr_array:
        """Signs as (loop, pair), whose product with the pairs' phases gives the closure phases.

        The loops are all triplets, each repeated pair with its first copy, and enough longer loops
        that every closed path is a linear combination of them.
        """
        loops = list(self._find_loops())
        rows = np.repeat(np.arange(len(loops)), [len(loop) for loop in loops])
        pairs, signs = np.array([step for loop in loops for step in loop], int).reshape(-1, 2).T
        return sparse.csr_array((signs, (rows, pairs)), (len(loops), self.first.size), np.float32)

    @cached_property
    def loop_count(self) -> np.ndarray:
        """The number of loops that each pair lies in."""
        return np.bincount(self.loops.indices, minlength=self.first.size).astype(np.int32)

    def per_date(self, differences: np.ndarray) -> np.ndarray:
        """Find the dates' values from the pairs' `differences` by least squares, from 0
        in each piece.
        """
        values = np.linalg.lstsq(self.incidence.T.toarray().astype(float), differences)[0]
        firsts = np.unique(self.pieces, return_index=True)[1]
        return values - values[firsts][self.pieces]

    def misclosure(self, baselines: np.ndarray) -> str | None:
        """Return a warning, if the pairs' perpendicular baselines do not sum to 0 around
        each loop.
        """
        baselines = np.broadcast_to(baselines, self.first.shape).astype(float)
        sums, sizes = np.abs(self.loops @ baselines), abs(self.loops) @ np.abs(baselines)
        is_open = sums > _BASELINE_METRES + _BASELINE_SHARE * sizes
        if not is_open.any():
            return None
        worst = int(np.argmax(np.where(is_open, sums, 0)))
        pairs = ", ".join(map(self.name, self.loops[[worst]].indices))
        return (
            f"the baselines do not close around {is_open.sum()} of {sums.size} loops, by up to "
            f"{sums[worst]:.1f} m ({pairs}), so some are wrong; give the right ones with bperp="
        )

    def name(self, pair: int) -> str:
        """Return a pair's dates, as YYYYMMDD_YYYYMMDD."""
        name = f"{self.dates[self.first[pair]]}_{self.dates[self.second[pair]]}"
        return name.replace("-", "").replace(":", "")

    def describe(self) -> str:
        """Return the numbers of pairs, dates, pieces and loops, and of pairs in no loop,
        in words.
        """
        text = (
            f"{_count(self.first.size, 'pair')} of {self.dates.size} dates in "
            f"{_count(self.pieces.max() + 1, 'piece')}, with {_count(self.loops.shape[0], 'loop')}"
        )
        if self.loops.shape[0] and (unchecked := int((self.loop_count == 0).sum())):
            text += f"; {_count(unchecked, 'pair')} in no loop"
        return text

    def _find_loops(self) -> Iterator[list[Step]]:
        """Add the pairs from short to long, and yield the shortest loops that each one closes."""
        steps: list[dict[int, Step]] = [{} for _ in self.dates]
        for pair in np.lexsort((np.minimum(self.first, self.second), self.days)).tolist():
            a, b = int(self.first[pair]), int(self.second[pair])
            if a in steps[b]:
                yield [(pair, 1), steps[b][a]]
                continue
            paths = [[steps[b][c], steps[c][a]] for c in sorted(steps[a].keys() & steps[b].keys())]
            for path in paths or _shortest_path(steps, b, a):
                yield [(pair, 1), *path]
            steps[a][b], steps[b][a] = (pair, 1), (pair, -1)


def _shortest_path(steps: list[dict[int, Step]], start: int, end: int) -> list[list[Step]]:
    """Return a list of one shortest path, by breadth-first search; empty if there is none."""
    paths: dict[int, list[Step]] = {start: []}
    queue = deque([start])
    while queue and end not in paths:
        date = queue.popleft()
        for far, step in steps[date].items():
            if far not in paths:
                paths[far] = [*paths[date], step]
                queue.append(far)
    return [paths[end]] if end in paths else []


def _acquisition_times(ends: Sequence[xr.DataArray]) -> np.ndarray:
    """Return both dates of each pair, (2, pair), rounded down to days.

    Products of one acquisition often differ in its time by some seconds. Only a stack with several
    acquisitions on one day keeps hours and minutes.
    """
    values = [loaded(end.variable) for end in ends]
    days = [
        [parse_date(value, f"the {end.name} of pair {i}") for i, value in enumerate(column)]
        for end, column in zip(ends, values)
    ]
    if all(column.dtype.kind == "M" for column in values):
        times = np.array(values, "M8[m]")
        if share_a_day(times.T.tolist()):
            return times
    return np.array(days, "M8[D]")


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"
