"""Measuring the quality of each pair of an unwrapped stack."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute

from xunwrap.data import schema
from xunwrap.estimate.phasor import valid_pixels
from xunwrap.plan.mapping import Result
from xunwrap.stack.blocks import over_blocks, over_samples
from xunwrap.stack.inputs import as_stack, pair_layers, unwrapped_phase_of
from xunwrap.stack.network import DATE_COORDS, Network
from xunwrap.stack.reference import CellSample, Pixel, fit_sample
from xunwrap.stack.verdict import judge

_MEANS = {"labelled": "conncomp", "reliability": "reliability", "coherence": "coherence"}
"""The columns that are means over a pair's valid pixels, and the layer that each comes from."""
_COUNTS = ("closure_errors_before", "closure_errors_after")


def pair_statistics(data: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """The table that `report` describes."""
    stack, dim = along_pairs(as_stack(data))
    dims, layers = pair_layers(stack, dim)
    network = Network.of(stack) if has_dates(stack) else None
    size = stack.sizes[dim]
    sums = {
        name: Result(kind, (size,), per_pixel=False) for name, kind in _sum_types(layers).items()
    }
    lazy: dict[str, Any] = over_blocks(_sum_block, layers, dims, sums, [], "report")
    if network is not None and network.loop_count.any():
        lazy["loops"] = over_samples(partial(_closure_statistics, network), layers, dims)
    lazy |= {name: stack[name].data for name in _COUNTS if name in stack and stack[name].ndim == 1}
    (found,) = compute(lazy)

    columns = ["days", "valid", *_MEANS, "components", "loops", "closure_errors", "agreement"]
    table = pd.DataFrame(np.nan, pd.Index(pair_names(stack, dim), name="pair"), columns)
    table["valid"] = found["valid"].sum((1, 2)) / (stack.sizes[dims[1]] * stack.sizes[dims[2]])
    for name in _MEANS.keys() & found.keys():
        count = found[f"{name}_count"].sum((1, 2))
        table[name] = found[name].sum((1, 2)) / np.where(count > 0, count, np.nan)
    if "conncomp" in layers:
        table["components"] = [len(set().union(*pair.ravel())) for pair in found["labels"]]
    if network is not None:
        table["days"], table["loops"] = network.days.astype(int), network.loop_count
    table = table.assign(**found.get("loops", {}), **{n: found[n] for n in _COUNTS if n in found})
    return pd.concat([judge(table), table], axis=1)


def has_dates(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether every pair has both its dates."""
    return all(schema.has(data, name) and data[name].notnull().all() for name in DATE_COORDS)


def pair_names(data: xr.Dataset | xr.DataArray, dim: Hashable) -> list[str]:
    """Each pair's dates as YYYYMMDD_YYYYMMDD; without dates, its file's name or its label."""
    if has_dates(data):
        network = Network.of(data)
        return [network.name(pair) for pair in range(network.first.size)]
    named = schema.has(data, "source") and data["source"].dims == (dim,)
    return [str(name) for name in data["source" if named else dim].values]


def along_pairs(stack: xr.Dataset) -> tuple[xr.Dataset, Hashable]:
    """The stack and its dimension of pairs. A single image gets one of length 1."""
    phase = unwrapped_phase_of(stack)
    others = [dim for dim in phase.dims if dim not in schema.image_dims(phase)]
    if others:
        return stack, others[0]
    scalars = [name for name in (*DATE_COORDS, "source") if schema.has(stack, name)]
    coords = {name: stack.variables[name].set_dims("pair") for name in scalars}
    return stack.drop_vars(scalars).expand_dims("pair").assign_coords(coords), "pair"


def _sum_types(layers: Mapping[str, Any]) -> dict[str, type]:
    """The type of each sum that `_sum_block` returns for each pair."""
    means = [name for name, layer in _MEANS.items() if layer in layers]
    numbers = dict.fromkeys(["valid", *means, *(f"{name}_count" for name in means)], float)
    return {**numbers, "labels": object} if "conncomp" in layers else {**numbers}


def _sum_block(origin: Pixel, layers: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    valid = valid_pixels(layers["unwrapped_phase"], mask=layers.get("mask"))
    sums = {"valid": np.count_nonzero(valid, axis=(1, 2))}
    for name, source in _MEANS.items():
        if source in layers:
            values = layers[source] > 0 if source == "conncomp" else layers[source]
            counted = valid & np.isfinite(values)
            sums[name] = np.where(counted, values, 0).sum(axis=(1, 2), dtype=float)
            sums[f"{name}_count"] = np.count_nonzero(counted, axis=(1, 2))
    if "conncomp" in layers:
        labels = np.where(valid & (layers["conncomp"] > 0), layers["conncomp"], 0)
        sums["labels"] = np.array([set(pd.unique(pair.ravel())) - {0} for pair in labels])
    return sums


def _closure_statistics(network: Network, samples: list[CellSample]) -> dict[str, np.ndarray]:
    if not any(sample.cycles.size for sample in samples):
        return {}
    fit, checked = fit_sample(network, None, samples, warn=False), network.loop_count > 0
    return {
        "closure_errors": np.where(checked, fit.error_fraction, np.nan),
        "agreement": np.where(checked, fit.agreement, np.nan),
    }
