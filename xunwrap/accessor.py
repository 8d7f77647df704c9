"""The accessor `ds.unwrap`. Each method forwards to a function, and has its signature and help."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xunwrap.api import conversions, diagnostics, filtering
from xunwrap.api.closure import close_loops
from xunwrap.api.interferogram import form_interferogram
from xunwrap.api.network_plot import plot_network
from xunwrap.api.pairs import drop_pairs, pair
from xunwrap.api.plot import plot
from xunwrap.api.report import report
from xunwrap.api.saving import export, to_zarr
from xunwrap.api.space_time import space_time
from xunwrap.api.sweep.trial import sweep
from xunwrap.api.timeseries import timeseries
from xunwrap.api.unwrapping import coarse_fine, multigrid

P = ParamSpec("P")
R = TypeVar("R")


def _method(function: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate[Any, P], R]:
    @wraps(function)
    def forward(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return function(self._data, *args, **kwargs)

    return forward


@xr.register_dataset_accessor("unwrap")
@xr.register_dataarray_accessor("unwrap")
class UnwrapAccessor:
    """Phase unwrapping of a Dataset or DataArray. Start with `coarse_fine`."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    coarse_fine = _method(coarse_fine)
    multigrid = _method(multigrid)
    space_time = _method(space_time)
    sweep = _method(sweep)
    close_loops = _method(close_loops)
    timeseries = _method(timeseries)

    report = _method(report)
    pair = _method(pair)
    drop_pairs = _method(drop_pairs)

    residues = _method(diagnostics.residues)
    coherence = _method(diagnostics.coherence)
    local_frequency = _method(diagnostics.local_frequency)
    goldstein_filter = _method(filtering.goldstein_filter)
    adaptive_filter = _method(filtering.adaptive_filter)
    form_interferogram = _method(form_interferogram)

    remove_flat_earth = _method(conversions.remove_flat_earth)
    to_displacement = _method(conversions.to_displacement)
    to_height = _method(conversions.to_height)

    to_zarr = _method(to_zarr)
    export = _method(export)
    plot = _method(plot)
    plot_network = _method(plot_network)
