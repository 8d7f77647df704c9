"""The network of dates and pairs: choosing it, and finding its loops and pieces."""

from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
import xarray as xr
from scipy import sparse

from xunwrap.dates import parse_date, share_a_day
from xunwrap.stack.acquisitions import Acquisitions, read_acquisitions

_DATES = ("reference_date", "secondary_date")

Step = tuple[int, int]
"""A pair, and 1 or -1 for walking it from or to its reference date."""


def select_pairs(
    acquisitions: Acquisitions, *, max_days: float | None = None, max_baseline: float | None = None
) -> xr.Dataset:
    """Choose every pair of acquisitions that is close enough in time and in orbit.

    Parameters
    ----------
    acquisitions
        A CSV file or a DataFrame with a column `date` and optionally a column `bperp`, the
        perpendicular baseline in metres from any one orbit. A mapping or a Series from date to
        baseline, or a plain list of dates, will do too.
    max_days
        The longest time span, in days, inclusive. By default there is no limit.
    max_baseline
        The longest perpendicular baseline, in metres, inclusive. By default there is no limit.

    Returns
    -------
    xarray.Dataset
        The coordinates `reference_date` (the earlier one), `secondary_date` and, if baselines
        were given, `bperp` (secondary minus reference) along `pair`, in order of date.

    Examples
    --------
    >>> import xunwrap
    >>> baselines = {"2024-01-01": 0, "2024-01-13": 40, "2024-01-25": 190, "2024-02-06": 70}
    >>> xunwrap.select_pairs(baselines, max_days=24, max_baseline=150).bperp.values
    array([  40.,  150.,   30., -120.])
    """
    for name, limit in (("max_days", max_days), ("max_baseline", max_baseline)):
        if limit is not None and not (isinstance(limit, Real) and limit >= 0):
            raise ValueError(f"{name}={limit!r} must be a number, 0 or more")
    dates, baselines = read_acquisitions(acquisitions)
    first, second = np.triu_indices(dates.size, 1)
    coords = {"reference_date": dates[first], "secondary_date": dates[second]}
    keep = np.ones(first.size, bool)
    if max_days is not None:
        keep &= (dates[second] - dates[first]) / np.timedelta64(1, "D") <= max_days
    if baselines is not None:
        # Rounding keeps a pair that is on the limit in decimals, such as 150.3 - 0.3.
        coords["bperp"] = np.round(baselines[second] - baselines[first], 6)
    if max_baseline is not None:
        if baselines is None:
            raise ValueError(
                "max_baseline= needs baselines, and the acquisitions have none; "
                "name their column 'bperp'"
            )
        keep &= np.abs(coords["bperp"]) <= max_baseline
    if not keep.any():
        raise ValueError(
            f"no two of the {dates.size} dates are within max_days={max_days} and "
            f"max_baseline={max_baseline}; raise the limits"
        )
    pairs = xr.Dataset(coords={name: ("pair", values[keep]) for name, values in coords.items()})
    if baselines is not None:
        pairs["bperp"].attrs = {"long_name": "perpendicular baseline", "units": "m"}
    pairs.attrs["network"] = Network.of(pairs).describe()
    if unused := np.setdiff1d(dates, Network.of(pairs).dates).astype("M8[D]").astype(str).tolist():
        pairs.attrs["unused_dates"] = " ".join(unused)
    return pairs


@dataclass(frozen=True, eq=False)
class Network:
    """Pairs as links between dates. A pair's phase is its second date's minus its first's."""

    dates: np.ndarray
    """In rising order."""
    first: np.ndarray
    """The index of each pair's reference date, which may be the later one."""
    second: np.ndarray
    dim: Hashable = "pair"

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> Self:
        """The network that the coordinates `reference_date` and `secondary_date` describe."""
        names = data.variables if isinstance(data, xr.Dataset) else data.coords
        if missing := [name for name in _DATES if name not in names]:
            raise ValueError(
                f"the stack has no {' and no '.join(missing)}; give each pair its dates with "
                "assign_coords(reference_date=('pair', ...), secondary_date=('pair', ...))"
            )
        ends = xr.broadcast(*(data[name] for name in _DATES))
        if ends[0].ndim != 1 or ends[0].size == 0:
            raise ValueError(
                f"the dates have the sizes {dict(ends[0].sizes)}, but must lie along one "
                "dimension of pairs; keep a single pair's with isel(pair=[0])"
            )
        dates, indices = np.unique(_acquisitions(ends), return_inverse=True)
        first, second = indices.reshape(2, -1)
        if (same := np.flatnonzero(first == second)).size:
            raise ValueError(
                f"pair {same[0]} has {dates[first[same[0]]]} for both dates; drop or redate it"
            )
        return cls(dates, first, second, ends[0].dims[0])

    @cached_property
    def days(self) -> np.ndarray:
        """Each pair's time span, never negative."""
        return np.abs(self.dates[self.second] - self.dates[self.first]) / np.timedelta64(1, "D")

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """As (date, pair): -1 at each pair's first date, and 1 at its second."""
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
        """A row of signs per loop, whose product with the pairs' phases is the loop's closure.

        The loops are all triangles, and as many others as it takes for no loop to be left
        that is not a sum of them.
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
        """Each date's value from the first of its piece, by least squares, given each pair's."""
        values = np.linalg.lstsq(self.incidence.T.toarray().astype(float), differences)[0]
        firsts = np.unique(self.pieces, return_index=True)[1]
        return values - values[firsts][self.pieces]

    def name(self, pair: int) -> str:
        """A pair's dates, as YYYYMMDD_YYYYMMDD."""
        name = f"{self.dates[self.first[pair]]}_{self.dates[self.second[pair]]}"
        return name.replace("-", "").replace(":", "")

    def describe(self) -> str:
        """The size of the network, and what about it limits a time series."""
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
            ways = [[steps[b][c], steps[c][a]] for c in sorted(steps[a].keys() & steps[b].keys())]
            for way in ways or _shortest_way(steps, b, a):
                yield [(pair, 1), *way]
            steps[a][b], steps[b][a] = (pair, 1), (pair, -1)


def _shortest_way(steps: list[dict[int, Step]], start: int, end: int) -> list[list[Step]]:
    """A list of the one shortest way, which is empty if the dates are not connected."""
    ways: dict[int, list[Step]] = {start: []}
    queue = deque([start])
    while queue and end not in ways:
        date = queue.popleft()
        for far, step in steps[date].items():
            if far not in ways:
                ways[far] = [*ways[date], step]
                queue.append(far)
    return [ways[end]] if end in ways else []


def _acquisitions(ends: Sequence[xr.DataArray]) -> np.ndarray:
    """Days, since products of one acquisition often differ in its time by some seconds.

    Only a stack with several acquisitions on one day keeps hours and minutes.
    """
    # The dates shape the graph, so even lazy ones are needed now; they are too few for a cluster.
    values = [end.variable.compute(scheduler="sync").values for end in ends]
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
