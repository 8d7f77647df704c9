"""`space_time`: unwrapping one phase for each date, in space and time together."""

import json
import warnings
from collections.abc import Hashable, Mapping, Sequence
from math import isqrt, prod
from numbers import Integral
from typing import Unpack

import numpy as np
import xarray as xr

from xunwrap.api.conversions import look_up
from xunwrap.api.result import kept_coherence, result_attrs, with_input_metadata
from xunwrap.api.series_inputs import dates_of
from xunwrap.data import schema
from xunwrap.data.decoding import in_metres
from xunwrap.data.layers import LayerNames, select_layers
from xunwrap.data.places import point_places
from xunwrap.pipeline.tiling import TileSize, Tiling
from xunwrap.plan.lazy import from_step, rechunked
from xunwrap.series.model import YEAR
from xunwrap.spacetime.lists import taken, tiles_of
from xunwrap.spacetime.solve import FEWEST_DATES, Dates
from xunwrap.spacetime.tiles import TILE_VALUES, Calendar, space_time_step
from xunwrap.stack.network import DATE_COORDS, Network

_FEWEST_POINTS, _SMALLEST_TILE = 3, 256  # points


def space_time(
    data: xr.Dataset | xr.DataArray, *, tile: TileSize = None, **layers: Unpack[LayerNames]
) -> xr.Dataset:
    """Unwrap linked phases or persistent scatterers in space and time together, lazily.

    Each point's velocity, height error and yearly motion are estimated against its neighbours. What
    remains at each date, such as the troposphere or an earthquake, is unwrapped in space by
    minimum-cost flow. The model only helps to choose the cycles: nothing is taken out of the phase.

    The input is `interferogram` (complex) or `phase` (radians), with one image for each of at least
    three dates: on `time`, or as pairs that all share one date. The images are grids, with any
    share of no-data; or lists on `point`, with the coordinates `y` and `x`, or `lat` and `lon`.
    Heights are estimated if the images have `bperp` or `h2ph`. A temporal `coherence` and a `mask`
    are used if there are any. A series of displacements is wrapped and unwrapped anew.

    Parameters
    ----------
    tile
        The side of a tile in pixels, or its rows and columns; for a list, its number of points. By
        default a tile holds about four million values, and a stack of twice that is not tiled.
    interferogram, phase, coherence, mask
        As in `coarse_fine`.

    Returns
    -------
    xarray.Dataset
        `unwrapped_phase`, `conncomp` and `reliability` on the input's dimensions, as from
        `coarse_fine`. On `time`, one date keeps its wrapped phase, and the others are unwrapped
        relative to it: the date whose phase is zero everywhere, or else the first.

    Examples
    --------
    >>> import xunwrap
    >>> points = xunwrap.simulate_dates(shape=(64, 64), dates=20, scatterers=0.3)
    >>> out = points.unwrap.space_time()
    >>> out.unwrapped_phase.dims, out.unwrap.timeseries().velocity.dims
    (('time', 'point'), ('point',))
    """
    if isinstance(data, xr.Dataset):
        data = schema.with_places_as_coordinates(data)
        if schema.has_histories(data) and not {"interferogram", "phase"} & {*data, *layers}:
            data = _wrapped_anew(data)
    given = select_layers(data, True, **layers)
    signal, ground = given.signal, schema.ground_dims(given.signal)
    about = with_input_metadata(data, signal, {})
    dim, calendar = _calendar(data if isinstance(data, xr.Dataset) else about, signal, ground)
    sizes = {name: signal.sizes[name] for name in (dim, *ground)}
    block = _block(tile, [*sizes.values()])
    options = json.dumps({"tile": block, "heights": calendar.dates.baselines is not None})
    inputs = given.variables | (
        {} if given.flattening is None else {"flattening": given.flattening}
    )
    if len(ground) == 1:
        inputs |= {
            name: xr.Variable(ground, values)
            for name, values in zip(("north", "east"), point_places(about, ground[0]).T)
        }
    if len(ground) == 1 and block[0] < signal.shape[-1]:
        found = _in_tiles_of_points(inputs, sizes, block[0], calendar, options)
    else:
        step = space_time_step(inputs, sizes, block, calendar, options, given.dims)
        found = {name: xr.Variable(given.dims, array) for name, array in from_step(step).items()}
    encoding = schema.grid_encoding(signal, signal)
    for name, variable in found.items():
        found[name] = variable.transpose(*given.dims)
        found[name].attrs, found[name].encoding = dict(schema.VARIABLES[name][1]), encoding
    if (coherence := given.coherence) is not None:
        chunks = [max(found["conncomp"].chunksizes[name]) for name in coherence.dims]
        found["coherence"] = kept_coherence(coherence, rechunked(coherence, chunks), encoding)
    result = with_input_metadata(data, signal, found)
    return result.assign_attrs(result_attrs(data, "space_time", options))


def _wrapped_anew(series: xr.Dataset) -> xr.Dataset:
    series = in_metres(series)
    (wavelength,) = look_up(series, series["displacement"], wavelength=None)
    warnings.warn(
        "the input is a series of displacements, which is wrapped and unwrapped anew", stacklevel=4
    )
    phase = series["displacement"] * np.float32(4 * np.pi / wavelength.mean().item())
    stale = [*schema.SERIES, "reference_y", "reference_x", "reference_area", "step_date", "period"]
    series = series.drop_vars(stale, errors="ignore").assign(phase=phase.drop_attrs(deep=False))
    series.attrs.pop("timeseries_options", None)
    return series


def _calendar(
    data: xr.Dataset, signal: xr.DataArray, ground: Sequence[Hashable]
) -> tuple[Hashable, Calendar]:
    """Return the dimension along which the images lie, and their dates."""
    others = [dim for dim in signal.dims if dim not in ground]
    are_pairs = all(name in data.variables for name in DATE_COORDS)
    if len(others) > 1 or not (are_pairs or "time" in data.variables or not others):
        raise ValueError(
            f"the phase has the sizes {dict(signal.sizes)}, but space_time needs one image for "
            "each date: on 'time', or as pairs with reference_date and secondary_date"
        )
    images = signal.sizes[others[0]] if others else 1
    if images + are_pairs < FEWEST_DATES:
        raise ValueError(
            f"space_time needs at least {FEWEST_DATES} dates, and the phase has "
            f"{images + are_pairs}; unwrap a single interferogram with coarse_fine"
        )
    if are_pairs:
        network = Network.of(data)
        hub = np.bincount(np.append(network.first, network.second)).argmax()
        if not ((network.first == hub) | (network.second == hub)).all():
            raise ValueError(
                f"space_time needs pairs that all share one date, and these are "
                f"{network.describe()}; unwrap them with coarse_fine and close_loops"
            )
        dates, rows = network.dates, network.first + network.second - hub
        signs = np.where(network.first == hub, 1, -1)
    else:
        dates, rows = np.unique(dates_of(data), return_inverse=True)
        signs = np.ones(images, int)
    if (counts := np.bincount(rows)).max() > 1:
        raise ValueError(f"the phase has {dates[counts.argmax()]} twice; keep one of those images")
    years = (dates - dates[0]) / YEAR
    baselines = None
    if (given := _baselines(data, others[0])) is not None:
        baselines = np.zeros(dates.size)
        baselines[rows] = signs * given
    return others[0], Calendar(Dates(years, baselines), rows, signs.astype(np.int8))


def _baselines(data: xr.Dataset, dim: Hashable) -> np.ndarray | None:
    """Any scale will do, so one that varies over the ground is taken at a sample of places."""
    name = next((name for name in ("bperp", "h2ph") if name in data.variables), None)
    if name is None or dim not in (layer := data.variables[name]).dims:
        return None
    ground = [other for other in layer.dims if other != dim]
    sample = layer.isel({d: np.s_[:: -(-layer.sizes[d] // 8)] for d in ground}).compute()
    values = sample.astype(float).mean(ground).values
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} is not known for {np.count_nonzero(~np.isfinite(values))} of the "
            f"{values.size} images; give it for all, or unwrap without heights after "
            f"drop_vars({name!r})"
        )
    return values / (np.ptp(values) or 1)


def _block(tile: TileSize, shape: list[int]) -> list[int]:
    """Return a tile's size along each dimension of the ground. `shape` starts with the images."""
    images, *ground = shape
    if prod(ground) < _FEWEST_POINTS:
        raise ValueError(
            f"space_time needs at least {_FEWEST_POINTS} points, and the phase has {prod(ground)}; "
            "follow a single point in time with numpy.unwrap"
        )
    if tile is None and prod(shape) <= 2 * TILE_VALUES:
        return ground
    if len(ground) == 2:
        side = max(round(isqrt(TILE_VALUES // images) / 64), 1) * 64
        return list(Tiling.of((ground[0], ground[1]), side if tile is None else tile).tile)
    size = max(TILE_VALUES // images, _SMALLEST_TILE) if tile is None else tile
    if not isinstance(size, Integral) or size < _SMALLEST_TILE:
        raise ValueError(
            f"for a list, tile is a number of points, at least {_SMALLEST_TILE}, not {tile!r}"
        )
    return [min(int(size), ground[0])]


def _in_tiles_of_points(
    inputs: Mapping[str, xr.Variable],
    sizes: Mapping[Hashable, int],
    size: int,
    calendar: Calendar,
    options: str,
) -> dict[str, xr.Variable]:
    (dim, images), (point, _) = sizes.items()
    tiles = tiles_of(np.column_stack([inputs["north"], inputs["east"]]), size)
    numbers, homes = tiles.numbers.ravel(), tiles.homes
    layers = {name: taken(layer, point, numbers, "point") for name, layer in inputs.items()}
    roles = {
        "number": numbers,
        "is_own": tiles.is_own,
        "is_shared": np.bincount(numbers)[numbers] > 1,
    }
    layers |= {name: xr.Variable("point", values.ravel()) for name, values in roles.items()}
    sizes, block = {dim: images, "point": numbers.size}, tiles.numbers.shape[1:]
    arrays = from_step(space_time_step(layers, sizes, block, calendar, options, list(sizes)))
    return {
        name: taken(xr.Variable(list(sizes), array), "point", homes, point)
        for name, array in arrays.items()
    }
