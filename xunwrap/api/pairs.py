"""Choosing pairs: from a list of acquisitions, and within a stack by name or by dates."""

from collections.abc import Hashable, Iterable
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xunwrap.api.report import report
from xunwrap.data import schema
from xunwrap.data.dates import Dates, label, pair_in, parse_date
from xunwrap.plan.lazy import selected
from xunwrap.stack.acquisitions import Acquisitions, read_acquisitions
from xunwrap.stack.network import Network
from xunwrap.stack.statistics import has_dates, pair_names

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


def select_pairs(
    acquisitions: Acquisitions, *, max_days: float | None = None, max_baseline: float | None = None
) -> xr.Dataset:
    """Select every pair of acquisitions within limits on temporal and perpendicular baseline.

    Parameters
    ----------
    acquisitions
        A CSV file or a DataFrame with a column `date` and optionally a column `bperp`, the
        perpendicular baseline in metres from any one acquisition. A mapping or a Series from date
        to baseline, or a plain list of dates, will do too.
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


def pair(data: Data, name: Any, secondary_date: Any = None) -> Data:
    """Pick one pair of a stack, by its name or by its two dates, in either order.

    Parameters
    ----------
    name
        A name from `report`, such as `"20240106_20240130"`; or the first of the two dates.
    secondary_date
        The other date. Dates may be text, such as `"2024-01-30"`, or of any common type.

    Returns
    -------
    The pair as the stack has it, without the dimension of pairs.

    Examples
    --------
    >>> import xunwrap
    >>> stack = xunwrap.simulate_stack(shape=(8, 8))
    >>> stack.unwrap.pair("20240106_20240130").equals(stack.unwrap.pair("2024-01-06", "2024-01-30"))
    True
    """
    dim = pair_dim(data)
    found = _find(pair_names(data, dim), name if secondary_date is None else (name, secondary_date))
    if len(found) > 1:
        raise ValueError(
            f"the stack has that pair at the positions {found}; pick one with isel({dim}=...)"
        )
    return data.isel({dim: found[0]})


def drop_pairs(data: Data, pairs: Iterable[Any] | None = None) -> Data:
    """Leave pairs out of a stack: by default those that `report` calls bad.

    Parameters
    ----------
    pairs
        A name, a list of names or of two dates each, or rows of a report, such as
        `table[table.verdict != "good"]`. The default computes the report.

    Examples
    --------
    >>> import xunwrap
    >>> stack = xunwrap.simulate_stack(shape=(8, 8), dates=3)
    >>> stack.unwrap.drop_pairs("20240106_20240130").sizes["pair"]
    2
    """
    dim = pair_dim(data)
    names = pair_names(data, dim)
    if pairs is None:
        dropped = np.flatnonzero(report(data)["verdict"] == "bad").tolist()
    else:
        pairs = pairs.index if isinstance(pairs, pd.DataFrame) else pairs
        listed = [pairs] if isinstance(pairs, str) else pairs
        dropped = [at for entry in listed for at in _find(names, entry)]
    kept = np.delete(np.arange(len(names)), dropped)
    if not kept.size:
        raise ValueError(
            f"dropping would leave none of the {len(names)} pairs; see unwrap.report() for why"
        )
    return _selected(data, dim, kept) if dropped else data


def keep_pairs(data: Data, names: Iterable[str]) -> Data:
    """Keep only the pairs of these names, in this order."""
    dim = pair_dim(data)
    known = pair_names(data, dim)
    kept = [at for name in dict.fromkeys(names) for at in _find(known, name)]
    return data if kept == list(range(len(known))) else _selected(data, dim, np.array(kept))


def pair_dim(data: xr.Dataset | xr.DataArray) -> Hashable:
    """Return the dimension along which the pairs lie."""
    for name in ("reference_date", "secondary_date", "source"):
        if schema.has(data, name) and data[name].ndim == 1:
            return data[name].dims[0]
    if "pair" not in data.dims:
        raise ValueError(f"found no dimension of pairs among {list(data.dims)}; give a stack")
    return "pair"


def _find(names: list[str], wanted: Any) -> list[int]:
    """Return the positions of the pairs with this name, or else with these dates."""
    if isinstance(wanted, str):
        dates = pair_in(wanted)
    elif np.shape(wanted) == (2,):
        first, second = (parse_date(np.asarray(day)[()], "the pair") for day in wanted)
        dates = first, second
    else:
        raise ValueError(f"{wanted!r} is not a pair; give a name like {names[0]!r}, or two dates")
    spellings = [wanted] if isinstance(wanted, str) else []
    if dates is not None:
        spellings += [label(dates), label((dates[1], dates[0]))]
    for spelling in spellings:
        if found := [at for at, name in enumerate(names) if name == spelling]:
            return found
    nearest = ", ".join(sorted(names, key=partial(_days_apart, dates))[:3])
    raise ValueError(f"the stack has no pair {spellings[0]!r}; the nearest in date are {nearest}")


def _days_apart(dates: Dates | None, name: str) -> int:
    ends = zip(sorted(dates or ()), sorted(pair_in(name) or ()))
    return sum(abs((a - b).days) for a, b in ends)


def _selected(data: Data, dim: Hashable, kept: np.ndarray) -> Data:
    """Select as `isel` does, but keep stored images readable by window, and recount the network."""
    if isinstance(data, xr.DataArray):
        return data.isel({dim: kept})
    chosen = selected(data, {dim: kept.tolist()})
    if has_dates(chosen):
        network = Network.of(chosen)
        if "network" in chosen.attrs:
            chosen = chosen.assign_attrs(network=network.describe())
        if "loop_count" in chosen:
            chosen["loop_count"] = dim, network.loop_count, chosen["loop_count"].attrs
    return chosen
