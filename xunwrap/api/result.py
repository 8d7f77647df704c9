"""From the user's Dataset and options to the lazy, labelled result."""

import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xunwrap import schema
from xunwrap.chunks.mapping import as_input
from xunwrap.estimate.filters import FILTERS, Filter
from xunwrap.layers import LayerNames, select_layers
from xunwrap.pipeline.geometry import TileSize, Tiling
from xunwrap.pipeline.graph import unwrap_lazily
from xunwrap.pipeline.settings import Settings
from xunwrap.solvers.registry import describe_solver
from xunwrap.version import __version__

# What describes the acquisition, and so still holds after unwrapping.
_KEPT_ATTRS = ("wavelength", "nlooks", "azimuth_looks", "range_looks", "sign_convention")


def choose_looks(data: xr.Dataset | xr.DataArray, nlooks: float | None) -> float | None:
    """The user's number of looks, or else the input's own."""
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
) -> xr.Dataset:
    """Check the input, and return the settings' variables on its dimensions and coordinates."""
    layers = select_layers(data, **names)
    signal = layers.signal
    tiling = Tiling.of((signal.shape[-2], signal.shape[-1]), tile)
    if hasattr(settings.solver, "check_image"):
        settings.solver.check_image(tiling.shape)
    inputs = [as_input(layer) for layer in (signal, layers.coherence, layers.mask)]
    variables = {}
    for name, array in unwrap_lazily(settings, tiling, inputs).items():
        if name.endswith("_phase") and "flattening_phase" in getattr(data, "data_vars", ()):
            flattening = data["flattening_phase"].variable.set_dims(signal.sizes)
            array = array + flattening.chunk(dict(zip(signal.dims, array.chunks))).data
        array = array.astype(schema.VARIABLES[name][0])
        variables[name] = schema.like(signal, array, schema.VARIABLES[name][1])
    result = xr.Dataset(variables, attrs=_attrs(data.attrs, settings, tiling, method))
    result = result.transpose(*layers.dims, ...)
    result.encoding[schema.SOURCE_KEY] = schema.Source(layers.to_dataset())
    return result


def _attrs(
    given: Mapping[Any, Any], settings: Settings, tiling: Tiling, method: str
) -> dict[str, Any]:
    options = {
        "nlooks": settings.nlooks,
        "tile": tiling.tile,
        "fine": describe_solver(settings.solver),
        "filter": settings.filter and repr(settings.filter),
        "coarse": settings.coarse,
        "snap": bool(settings.snap),
    }
    return {
        "method": method,
        "options": json.dumps(options),
        "xunwrap_version": __version__,
        "sign_convention": schema.SIGN_CONVENTION,
    } | {name: given[name] for name in _KEPT_ATTRS if name in given}
