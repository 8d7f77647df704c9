"""Validation of an unwrapped stack, and conversion of a user's point to a row and column."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.decoding import decoded, decoded_layers
from xunwrap.data.layers import check_loaded_coherence
from xunwrap.data.schema import image_dims
from xunwrap.stack.network import Network

_LAYERS = ("unwrapped_phase", "reliability", "conncomp", "coherence", "mask")

Point = tuple[int, int] | Mapping[str, float]
"""A pixel as a user gives it: its row and column, or its coordinates by name."""


def as_stack(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A Dataset with decoded layers. A DataArray is taken as its unwrapped phase."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="unwrapped_phase")
    return decoded_layers(data)


def stack_layers(stack: xr.Dataset) -> tuple[Network, tuple[Hashable, ...], dict[str, xr.Variable]]:
    """The network, the dimensions as (pair, y, x), and the layers that are present.

    A layer other than the phase may lack the dimension of pairs. No lazy pixel is read.
    """
    unwrapped_phase_of(stack)
    network = Network.of(stack)
    return network, *pair_layers(stack, network.dim)


def unwrapped_phase_of(stack: xr.Dataset) -> xr.DataArray:
    """The variable `unwrapped_phase`, or an error that says how to get one."""
    if "unwrapped_phase" not in stack:
        raise ValueError(
            f"found no variable 'unwrapped_phase' among {list(stack)}; unwrap the stack first "
            "with unwrap.coarse_fine(), or rename your unwrapped variable"
        )
    return stack["unwrapped_phase"]


def pair_layers(
    stack: xr.Dataset, pair: Hashable
) -> tuple[tuple[Hashable, ...], dict[str, xr.Variable]]:
    """The dimensions and layers as in `stack_layers`, for a stack that need not have dates."""
    phase = unwrapped_phase_of(stack)
    if phase.ndim != 3 or pair not in phase.dims or 0 in phase.shape:
        raise ValueError(
            f"the phase has the sizes {dict(phase.sizes)}, but a stack has only {pair!r} and two "
            "image dimensions, none of them empty; select one of any other with isel"
        )
    dims = (pair, *image_dims(phase.isel({pair: 0})))
    layers = {
        name: decoded(stack.variables[name], phase=name == "unwrapped_phase")
        for name in _LAYERS
        if name in stack.variables
    }
    if layers["unwrapped_phase"].dtype.kind != "f":
        raise ValueError(f"the phase has the type {phase.dtype}; give unwrapped radians as floats")
    for name, layer in layers.items():
        if set(layer.dims) not in (set(dims), set(dims[1:])) or layer.dtype.kind not in "fiub":
            raise ValueError(
                f"{name} is {layer.dtype} on {layer.dims}, but must be real numbers on {dims} or "
                f"{dims[1:]}; correct it, or leave it out with drop_vars({name!r})"
            )
    names = [name for name in ("unwrapped_phase", "coherence", "mask") if name in layers]
    check_loaded_coherence({name: layers[name] for name in names}, dims)
    return dims, layers


def axis_values(stack: xr.Dataset, dim: Hashable) -> np.ndarray:
    """The coordinates along `dim`, or the positions if it has none that are numbers."""
    values = stack[dim].values
    return (values if values.dtype.kind in "fiu" else np.arange(values.size)).astype(float)


def locate(
    stack: xr.Dataset, dims: Sequence[Hashable], reference: Any, option: str = "reference"
) -> tuple[int, int]:
    """The row and column of a `Point`. `option` is the argument's name, for error messages."""
    if isinstance(reference, Mapping):
        for names in (dims, "yx"):
            if set(reference) == set(names):
                row, col = (_nearest(stack, dim, reference[name]) for dim, name in zip(dims, names))
                return row, col
    elif np.shape(reference) == (2,) and all(isinstance(at, Integral) for at in reference):
        shape = tuple(stack.sizes[dim] for dim in dims)
        if not all(0 <= at < size for at, size in zip(reference, shape)):
            raise ValueError(
                f"{option}={reference!r} is outside the image of {shape[0]} rows and "
                f"{shape[1]} columns; count both from 0"
            )
        return int(reference[0]), int(reference[1])
    raise ValueError(
        f"{option}={reference!r} must be two integers, (row, column), or coordinates, "
        f"{{{dims[0]!r}: ..., {dims[1]!r}: ...}}"
    )


def _nearest(stack: xr.Dataset, dim: Hashable, value: Any) -> int:
    """The index of the nearest coordinate, which must be within half a pixel."""
    values = axis_values(stack, dim)
    half_pixel = 0.501 * np.abs(np.diff(values)).max(initial=0)
    if not (isinstance(value, Real) and np.abs(values - value).min() <= half_pixel):
        raise ValueError(
            f"the point's {dim}={value!r} is outside the image, which runs from "
            f"{values[0]:.10g} to {values[-1]:.10g}; give it in the image's own coordinates"
        )
    return int(np.abs(values - value).argmin())
