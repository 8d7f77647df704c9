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
from xunwrap.pipeline.rounds import unwrapping_step
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.tiling import TileSize, Tiling
from xunwrap.plan.lazy import from_step, rechunked
from xunwrap.solvers.registry import describe_solver
from xunwrap.version import __version__

# These attributes of an input DataArray describe its own values, so the result drops them.
_VALUE_ATTRS = (*PACKING, *FLATTENED, "units", "long_name", "standard_name", "valid_range")


def choose_looks(data: xr.Dataset | xr.DataArray, nlooks: float | None) -> float | None:
    """Return the checked `nlooks`, or else the input's attribute.

    `None` means that it is estimated.
    """
    nlooks = data.attrs.get("nlooks") if nlooks is None else nlooks
    if nlooks is None:
        return None
    if isinstance(nlooks, bool) or not isinstance(nlooks, Real) or not 1 <= float(nlooks) < np.inf:
        raise ValueError(
            f"nlooks must be a number of at least 1, not {nlooks!r}; leave it out to estimate it"
        )
    return float(nlooks)


def choose_filter(name: str | None, strength: float | None) -> Filter | None:
    """Return the filter that `filter=` and `strength=` stand for."""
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
    attrs = result_attrs(data, method, _options(settings, tiling))
    arrays = from_step(step := unwrapping_step(settings, tiling, layers, attrs["options"]))
    encoding = schema.grid_encoding(signal, signal)
    variables = {
        name: xr.Variable(layers.dims, arrays[name], dict(schema.VARIABLES[name][1]), encoding)
        for name in settings.variables
    }
    if (coherence := layers.coherence) is not None:
        sides = dict(zip(signal.dims[-2:], tiling.tile))
        block = [sides.get(dim, 1) for dim in coherence.dims]
        values = arrays["coherence"] if "coherence" in arrays else rechunked(coherence, block)
        variables["coherence"] = kept_coherence(coherence, values, encoding)
    result = with_input_metadata(data, signal, variables).assign_attrs(attrs)

    def again(data: Any, prior: Layer, **names: Any) -> xr.Dataset:
        return run_pipeline(data, names, settings, tile, method, prior)  # type: ignore[arg-type]

    return step.made_by(again, data, result, prior=prior, **names)


def kept_coherence(coherence: xr.Variable, values: Any, encoding: dict[str, str]) -> xr.Variable:
    """Return the input's decoded coherence as a result holds it."""
    attrs = schema.plain_attributes({k: v for k, v in coherence.attrs.items() if k not in PACKING})
    return xr.Variable(coherence.dims, values, attrs, encoding)


def with_input_metadata(
    data: xr.Dataset | xr.DataArray, signal: xr.DataArray, new: dict[str, xr.Variable]
) -> xr.Dataset:
    """Return `new`, with the input's coordinates, and what describes its acquisitions and
    geometry.
    """
    stale = [*new, *schema.VARIABLES, "flattening_phase"]
    carried = signal.coords.to_dataset()
    if isinstance(data, xr.Dataset) and signal.sizes.items() <= data.sizes.items():
        names = [*schema.GEOMETRY, schema.grid_mapping(data, signal)]
        rest = data.drop_vars([name for name in data.data_vars if name not in names])
        carried = xr.merge([carried, rest], "override", "override", combine_attrs="override")
    return carried.drop_vars(stale, errors="ignore").assign(new)


def _options(settings: Settings, tiling: Tiling) -> str:
    options = {
        "nlooks": settings.nlooks,
        "tile": tiling.tile,
        "fine": describe_solver(settings.solver),
        "filter": settings.filter and repr(settings.filter),
        "coarse": settings.coarse,
        "snap": bool(settings.snap),
    }
    return json.dumps(options)


def result_attrs(data: xr.Dataset | xr.DataArray, method: str, options: str) -> dict[str, Any]:
    """Return the input's attributes, and a record of the method and its options."""
    stale = _VALUE_ATTRS if isinstance(data, xr.DataArray) else ("network",)
    given = {name: value for name, value in data.attrs.items() if name not in stale}
    attrs = {"sign_convention": schema.SIGN_CONVENTION, **schema.plain_attributes(given)}
    return attrs | {"method": method, "options": options, "xunwrap_version": __version__}
