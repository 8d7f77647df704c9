"""Checking the unwrapping options, running the pipeline, and building the result Dataset."""

import json
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data import schema
from xunwrap.data.decoding import PACKING
from xunwrap.data.layers import FLATTENED, Layer, LayerNames, select_layers, with_prior_and_trace
from xunwrap.estimate.filters import FILTERS, Filter
from xunwrap.pipeline.geometry import TileSize, Tiling
from xunwrap.pipeline.graph import unwrap_lazily
from xunwrap.pipeline.settings import Settings
from xunwrap.plan.sources import rechunked
from xunwrap.solvers.registry import describe_solver
from xunwrap.version import __version__

# These attributes of an input DataArray describe its own values, so the result drops them.
_VALUE_ATTRS = (*PACKING, *FLATTENED, "units", "long_name", "standard_name", "valid_range")


def choose_looks(data: xr.Dataset | xr.DataArray, nlooks: float | None) -> float | None:
    """The checked `nlooks`, or else the input's attribute. `None` means that it is estimated."""
    nlooks = data.attrs.get("nlooks") if nlooks is None else nlooks
    if nlooks is None:
        return None
    if isinstance(nlooks, bool) or not isinstance(nlooks, Real) or not 1 <= float(nlooks) < np.inf:
        raise ValueError(
            f"nlooks must be a number of at least 1, not {nlooks!r}; leave it out to estimate it"
        )
    return float(nlooks)


def choose_filter(name: str | None, strength: float | None) -> Filter | None:
    """The filter that `filter=` and `strength=` stand for."""
    if name is None:
        if strength is not None:
            raise ValueError(f"strength={strength!r} needs a filter=, one of {list(FILTERS)}")
        return None
    if not isinstance(name, str) or name not in FILTERS:
        raise ValueError(f"filter must be one of {list(FILTERS)} or None, not {name!r}")
    return FILTERS[name]() if strength is None else FILTERS[name](strength)


def run_pipeline(
    data: xr.Dataset | xr.DataArray,
    names: LayerNames,
    settings: Settings,
    tile: TileSize,
    method: str,
    prior: Layer = None,
) -> xr.Dataset:
    """Check the input, and return the lazy result on its dimensions and coordinates."""
    layers = with_prior_and_trace(select_layers(data, **names), data, prior)
    signal = layers.signal
    tiling = Tiling.of((signal.shape[-2], signal.shape[-1]), tile)
    if hasattr(settings.solver, "check_image"):
        settings.solver.check_image(tiling.shape)
    attrs = _result_attrs(data, settings, tiling, method)
    arrays = unwrap_lazily(settings, tiling, layers, attrs["options"])
    chunks = dict(zip(signal.dims, arrays["conncomp"].chunks))

    def chunked_as_result(layer: xr.Variable) -> xr.Variable:
        tiled = rechunked(layer, tuple(chunks[dim] for dim in layer.dims))
        kept = {key: value for key, value in layer.attrs.items() if key not in PACKING}
        return xr.Variable(layer.dims, tiled, schema.plain_attributes(kept))

    variables = {}
    for name, array in arrays.items():
        dtype, about = schema.VARIABLES[name]
        values = xr.Variable(signal.dims, array)
        # Add back the phase that was removed when the interferogram was formed.
        if name.endswith("_phase") and layers.flattening is not None:
            values = (values + chunked_as_result(layers.flattening)).astype(dtype)
        variables[name] = layers.labelled(values.data, **about).variable
    if layers.coherence is not None:
        variables["coherence"] = chunked_as_result(layers.coherence)
        variables["coherence"].encoding = variables["conncomp"].encoding
    return _input_metadata(data, signal, list(variables)).assign(variables).assign_attrs(attrs)


def _input_metadata(
    data: xr.Dataset | xr.DataArray, signal: xr.DataArray, new: list[str]
) -> xr.Dataset:
    """The input's coordinates, and the variables that describe its acquisitions and geometry."""
    stale = [*new, *schema.VARIABLES, "flattening_phase"]
    carried = signal.coords.to_dataset()
    if isinstance(data, xr.Dataset) and signal.sizes.items() <= data.sizes.items():
        names = [*schema.GEOMETRY, schema.grid_mapping(data, signal)]
        rest = data.drop_vars([name for name in data.data_vars if name not in names])
        carried = xr.merge([carried, rest], "override", "override", combine_attrs="override")
    return carried.drop_vars(stale, errors="ignore")


def _result_attrs(
    data: xr.Dataset | xr.DataArray, settings: Settings, tiling: Tiling, method: str
) -> dict[str, Any]:
    """The input's attributes, and a record of the method and its options."""
    options = {
        "nlooks": settings.nlooks,
        "tile": tiling.tile,
        "fine": describe_solver(settings.solver),
        "filter": settings.filter and repr(settings.filter),
        "coarse": settings.coarse,
        "snap": bool(settings.snap),
    }
    stale = _VALUE_ATTRS if isinstance(data, xr.DataArray) else ("network",)
    given = {name: value for name, value in data.attrs.items() if name not in stale}
    attrs = {"sign_convention": schema.SIGN_CONVENTION, **schema.plain_attributes(given)}
    return attrs | {
        "method": method,
        "options": json.dumps(options),
        "xunwrap_version": __version__,
    }
