"""Reading `--prior`: a model's unwrapped phase in radians, for all pairs or for each."""

import argparse
import warnings
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.api.opening import open_stack
from xunwrap.api.pairs import keep_pairs, pair_dim
from xunwrap.data.schema import image_dims
from xunwrap.stack.statistics import has_dates, pair_names


def read_prior(stack: xr.Dataset, args: argparse.Namespace) -> xr.DataArray:
    """Return the prior on the dimensions of `stack`.

    Several images are matched by dates, or by order.
    """
    signal = next(stack[n] for n in ("interferogram", "phase", "unwrapped_phase") if n in stack)
    opened = _open_prior(args)
    prior = opened["unwrapped_phase"]
    if prior.size > np.prod([prior.sizes[dim] for dim in image_dims(prior)]):
        if has_dates(opened) and has_dates(stack):
            prior = _by_dates(opened, pair_names(stack, pair_dim(stack)))
    else:
        prior = prior.isel({dim: 0 for dim in prior.dims if dim not in image_dims(prior)})
    dims = image_dims(signal)
    prior = _cropped(prior.transpose(..., *image_dims(prior)), [signal[dim] for dim in dims])
    on = signal.transpose(..., *dims).dims[-prior.ndim :]
    return xr.DataArray(prior.data, dims=on)


def _open_prior(args: argparse.Namespace) -> xr.Dataset:
    """Open the prior, keeping its zeros.

    `open_stack` takes areas of exactly 0 for no-data, and warns, but a model may well be 0 there.
    """
    given: dict[str, Any] = {"kind": "unwrapped", "coherence": False, "mask": False}
    given |= {"storage_options": args.read_storage_options}
    if args.read_width:
        given |= {"width": args.read_width, "byte_order": args.read_byte_order, "dtype": "float32"}
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            opened = open_stack(args.prior, **given)
        if any("exactly 0" in str(warning.message) for warning in caught):
            opened = open_stack(args.prior, nodata=np.nan, **given)
    except ValueError as error:
        # Drop the remedy after the semicolon: its flags apply to the input, not to the prior.
        problem = str(error).partition("; ")[0]
        raise ValueError(f"--prior must be unwrapped radians, but {problem}") from error
    if "unwrapped_phase" not in opened:
        raise ValueError(f"--prior must be unwrapped radians, but {args.prior[0]} is wrapped")
    return opened


def _by_dates(opened: xr.Dataset, names: list[str]) -> xr.DataArray:
    known = set(pair_names(opened, pair_dim(opened)))
    if lacking := [name for name in names if name not in known]:
        raise ValueError(f"--prior has no image for the pair {lacking[0]}; give one for each pair")
    return keep_pairs(opened, names)["unwrapped_phase"]


def _cropped(prior: xr.DataArray, axes: list[xr.DataArray]) -> xr.DataArray:
    """Select the prior's pixels at the input's coordinates, to within 1% of a pixel.

    An axis is left as it is unless both have map coordinates on it.
    """
    for dim, axis in zip(prior.dims[-2:], axes):
        if prior[dim].dtype.kind != "f" or axis.dtype.kind != "f" or axis.size < 2:
            continue
        tolerance = 0.01 * abs(float(axis[1] - axis[0]))
        found = prior.indexes[dim].get_indexer(axis.values, method="nearest", tolerance=tolerance)
        if (found < 0).any():
            raise ValueError(
                f"--prior is not on the input's grid, as their {dim} coordinates differ; "
                "resample it, for example with gdalwarp"
            )
        if not np.array_equal(found, np.arange(prior.sizes[dim])):
            prior = prior.isel({dim: found})
    return prior
