"""Measuring the quality of each pair of an unwrapped stack."""

from collections.abc import Hashable, Mapping
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute

from xunwrap.data import schema
from xunwrap.estimate.phasor import valid_pixels
from xunwrap.plan.lazy import from_step
from xunwrap.plan.parts import labels_of
from xunwrap.plan.step import SAMPLE, Block, Mapped, Output, Round
from xunwrap.stack.blocks import cell_sample, joint_step
from xunwrap.stack.cut_lengths import cut_lengths, cut_pieces
from xunwrap.stack.inputs import as_stack, pair_layers, unwrapped_phase_of
from xunwrap.stack.network import DATE_COORDS, Network
from xunwrap.stack.offsets import CellSample, fit_sample
from xunwrap.stack.verdict import judge

_MEANS = {"labelled": "conncomp", "reliability": "reliability", "coherence": "coherence"}
"""The columns that are means over a pair's valid pixels, and the layer that each comes from."""
_SMALL_SIDE = 128
"""Pixels. In a smaller image a short cut is no more telling, so it is measured against this."""
_COUNTS = ("closure_errors_before", "closure_errors_after")


def pair_statistics(data: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """Return the table that `report` describes."""
    stack, dim = along_pairs(as_stack(data))
    dims, layers = pair_layers(stack, dim)
    network = Network.of(stack) if has_dates(stack) else None
    outputs, sample = {"sums": Output(object, pick=dict)}, None
    if network is not None and network.loop_count.any() and len(dims) == 3:
        sample = cell_sample(partial(_closure_statistics, network), [stack.sizes[d] for d in dims])
        outputs["loops"] = Output(object, (), SAMPLE, pick=dict)
    step = joint_step(
        "reporting", stack, layers, dims, outputs, Round("report", _sums, _totals), sample
    )
    lazy: dict[str, Any] = from_step(step)
    lazy |= {name: stack[name].data for name in _COUNTS if name in stack and stack[name].ndim == 1}
    (found,) = compute(lazy)

    columns = ["days", "valid", *_MEANS, "components", "loops", "closure_errors", "agreement"]
    table = pd.DataFrame(np.nan, pd.Index(pair_names(stack, dim), name="pair"), columns)
    sums, loops = found["sums"].item(), found["loops"].item() if sample else {}
    table["valid"] = sums["valid"] / prod(stack.sizes[d] for d in dims[1:])
    for name in _MEANS.keys() & sums.keys():
        table[name] = sums[name] / np.where(
            sums[f"{name}_count"] > 0, sums[f"{name}_count"], np.nan
        )
    if "labels" in sums:
        table["components"] = list(map(len, sums["labels"]))
    lengths = np.full((len(table), 2), np.nan)
    if "cuts" in sums:
        lengths[:] = [cut_lengths(np.reshape(own, (-1, 4))) for own in sums["cuts"]]
    table["cut_length"] = lengths[:, 0]
    table["longest_cut"] = lengths[:, 1] / max(min(stack.sizes[d] for d in dims[1:]), _SMALL_SIDE)
    if network is not None:
        table["days"], table["loops"] = network.days.astype(int), network.loop_count
    table = table.assign(**loops, **{n: found[n] for n in _COUNTS if n in found})
    return pd.concat([judge(table), table], axis=1)


def has_dates(data: xr.Dataset | xr.DataArray) -> bool:
    """Tell whether every pair has both its dates."""
    return all(schema.has(data, name) and data[name].notnull().all() for name in DATE_COORDS)


def pair_names(data: xr.Dataset | xr.DataArray, dim: Hashable) -> list[str]:
    """Return each pair's dates as YYYYMMDD_YYYYMMDD; without dates, its file's name or
    its label.
    """
    if has_dates(data):
        network = Network.of(data)
        return [network.name(pair) for pair in range(network.first.size)]
    if data[dim].dtype.kind == "M":
        return labels_of(data[dim].coords.to_dataset(), [dim])[str(dim)]
    named = schema.has(data, "source") and data["source"].dims == (dim,)
    return [str(name) for name in data["source" if named else dim].values]


def along_pairs(stack: xr.Dataset) -> tuple[xr.Dataset, Hashable]:
    """Return the stack and its dimension of pairs. A single image gets one of length 1."""
    phase = unwrapped_phase_of(stack)
    others = [dim for dim in phase.dims if dim not in schema.ground_dims(phase)]
    if others:
        return stack, others[0]
    scalars = [name for name in (*DATE_COORDS, "source") if schema.has(stack, name)]
    coords = {name: stack.variables[name].set_dims("pair") for name in scalars}
    return stack.drop_vars(scalars).expand_dims("pair").assign_coords(coords), "pair"


def _totals(blocks: list[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Numbers and lists are added, and the sets of labels are joined."""
    joins = dict.fromkeys(blocks[0], np.add) | {"labels": np.bitwise_or}
    return {name: reduce(joins[name], (block[name] for block in blocks)) for name in blocks[0]}


def _sums(block: Block, _: object) -> Mapped:
    layers, ground = block.layers, tuple(range(-len(block.core), 0))
    valid = valid_pixels(layers["unwrapped_phase"], mask=layers.get("mask"))
    sums = {"valid": np.count_nonzero(valid, axis=ground)}
    for name, source in _MEANS.items():
        if source in layers:
            values = layers[source] > 0 if source == "conncomp" else layers[source]
            counted = valid & np.isfinite(values)
            sums[name] = np.where(counted, values, 0).sum(axis=ground, dtype=float)
            sums[f"{name}_count"] = np.count_nonzero(counted, axis=ground)
    if "conncomp" in layers:
        labels = np.where(valid & (layers["conncomp"] > 0), layers["conncomp"], 0)
        sums["labels"] = np.array([set(pd.unique(pair.ravel())) - {0} for pair in labels])
    if len(ground) == 1:
        return Mapped({}, sent=sums)
    sums["cuts"], corner = np.empty(len(valid), object), [span.start for span in block.core] * 2
    for at, phase in enumerate(layers["unwrapped_phase"]):
        own = {name: layer[at] if layer.ndim == 3 else layer for name, layer in layers.items()}
        pieces = cut_pieces(
            np.where(valid[at], phase, np.nan), own.get("conncomp"), own.get("coherence")
        )
        sums["cuts"][at] = (pieces + corner).tolist()
    return Mapped({}, sent=sums)


def _closure_statistics(network: Network, samples: list[CellSample]) -> dict[str, np.ndarray]:
    if not any(sample.cycles.size for sample in samples):
        return {}
    fit, checked = fit_sample(network, None, samples, warn=False), network.loop_count > 0
    return {
        "closure_errors": np.where(checked, fit.error_fraction, np.nan),
        "agreement": np.where(checked, fit.agreement, np.nan),
    }
