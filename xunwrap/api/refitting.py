"""Making sure that a velocity belongs to its displacements, before it is shown or exported."""

import warnings

import numpy as np
import xarray as xr

from xunwrap.api.series_inputs import model_for, series_input
from xunwrap.api.timeseries import timeseries
from xunwrap.data import schema
from xunwrap.data.decoding import in_metres
from xunwrap.plan.lazy import output_of, outputs_within, selected

_CHECKED = 6  # pixels, spread over the range of velocities
_TOLERANCE = 1e-3  # of the velocity that the largest displacement would give in the whole period


def with_own_fit(series: xr.Dataset) -> xr.Dataset:
    """Return the series in metres, and fitted anew if its dates or its displacements have
    been changed.
    """
    series = in_metres(series)
    if not schema.has_histories(series) or series.sizes["time"] < 2:
        return series
    if "velocity" not in series:
        return timeseries(series)
    both = [series.variables[name] for name in ("displacement", "velocity")]
    if all(origins := [*map(output_of, both)]) and origins[0][0] is origins[1][0]:  # type: ignore[index]
        return series
    # To look at a lazy result would be to compute it twice.
    if not any(map(outputs_within, both)):
        if _still_fits(series):
            return series
        warnings.warn(
            "the velocity is not that of the displacements, as after selecting dates or "
            "correcting them, so it is fitted anew",
            stacklevel=4,
        )
    return timeseries(series)


def _still_fits(series: xr.Dataset) -> bool:
    given = series_input(series, True, 0, None)
    series, dims = given.data, given.dims[1:]
    velocity = series["velocity"].variable
    if set(velocity.dims) != set(dims):
        raise ValueError("the velocity has been given other dimensions; drop it, to fit it anew")
    steps = {dim: -(-series.sizes[dim] // 256) for dim in dims}
    rates = velocity.transpose(*dims)[tuple(np.s_[::step] for step in steps.values())].values
    if not (known := np.argwhere(np.isfinite(rates))).size:
        return True
    order = np.argsort(rates[np.isfinite(rates)])
    model, names = model_for(given, None, None, None, check=False), ["displacement", "velocity"]
    names += [name for name in ("subset", "temporal_coherence") if name in series]
    for at in known[order[np.unique(np.linspace(0, order.size - 1, _CHECKED).astype(int))]]:
        place = {dim: np.s_[i * steps[dim] : i * steps[dim] + 1] for dim, i in zip(dims, at)}
        own = {k: v.values.reshape(-1, 1) for k, v in selected(series[names], place).items()}
        if np.any(own.get("temporal_coherence", 0) > 1.001):
            raise ValueError(
                "the whole series seems to have been multiplied, as its temporal coherence is over "
                "1; scale only the lengths, and set their attribute units, such as 'mm'"
            )
        history = own["displacement"]
        subset = np.isfinite(history) * np.nan_to_num(own.get("subset", 1)).clip(0, len(history))
        error = model.fit(history, subset).terms[0] - own["velocity"]
        if (
            np.abs(error)
            > _TOLERANCE * np.nanmax(np.abs(history), initial=0) / model.design[-1, 0] + 1e-7
        ):
            return False
    return True
