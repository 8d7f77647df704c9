"""Reaching back from a result to the input that it came from."""

import xarray as xr

from xunwrap.io.zarr.pairs import matching
from xunwrap.schema import SOURCE_KEY


def with_coherence(data: xr.Dataset) -> xr.Dataset:
    """A result with its input's coherence, if it has none of its own and that still fits it."""
    source = data.encoding.get(SOURCE_KEY)
    if "coherence" in data or source is None or not {"signal", "coherence"} <= set(source.layers):
        return data
    *stack, y, x = source.layers["signal"].dims
    for dim in (y, x):
        if dim not in data.dims or not source.layers[dim].variable.equals(data[dim].variable):
            return data
    layers = matching(source.layers, data, stack)
    return data if layers is None else data.assign(coherence=layers.variables["coherence"])
