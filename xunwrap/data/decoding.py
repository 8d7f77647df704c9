"""Converting stored values to radians and coherence: no-data values, scale, offset and units."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.schema import LAYERS, SERIES
from xunwrap.plan.internals import in_memory
from xunwrap.plan.lazy import from_source, source_of
from xunwrap.plan.source import BLOCK_SIZE

RADIANS_PER_UNIT = {
    "radians": 1.0,
    "degrees": math.pi / 180,
    "cycles": 2 * math.pi,
    "bytes": math.pi / 128,
}
_ANGLES = {"rad": "radians", "deg": "degrees", "°": "degrees", "cyc": "cycles", "fri": "cycles"}
METRES_PER_UNIT = {
    name: metres
    for short, prefix, metres in (("m", "", 1), ("cm", "centi", 0.01), ("mm", "milli", 0.001))
    for name in (short, *(prefix + word for word in ("metre", "metres", "meter", "meters")))
}
_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
PACKING = (*_FILLS, "scale_factor", "add_offset", "_Unsigned")
"""The CF and rioxarray attributes that say how values are stored."""

_HUGE = 1e30
"""Magnitudes above this are no-data.

Float32's largest value, 3.4e38, is a common fill, and no-data tags round it in different ways. Any
limit far above real amplitudes and below that value works.
"""


def angle_unit(units: object) -> str | None:
    """Return the key in `RADIANS_PER_UNIT` of a `units` attribute, if that names an angle."""
    return _ANGLES.get(str(units).strip().lower()[:3])


def is_length(units: object) -> bool:
    return str(units).strip().lower() in METRES_PER_UNIT


def is_missing(stored: np.ndarray, nodata: Sequence[complex]) -> np.ndarray:
    """Return True where a value is not finite, exceeds `_HUGE` in magnitude, or is one of `nodata`.

    A complex pixel may have a no-data value in its real part alone, or in both parts.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        if stored.dtype.kind == "c":
            missing = ~np.isfinite(stored) | (np.abs(stored.real) > _HUGE)
            nodata = [*nodata, *(value * (1 + 1j) for value in nodata if value)]
        elif stored.dtype.kind == "f":
            missing = ~(np.abs(stored) < np.float32(_HUGE))
        else:
            missing = np.zeros(stored.shape, bool)
        for value in nodata:
            missing |= stored == value
    return missing


def unpack(stored: np.ndarray, nodata: Sequence[complex], scale: float, offset: float) -> Any:
    """Convert real input to float32 `stored * scale + offset`, with NaN for no-data.

    Complex input is not scaled, and becomes complex64 with 0 for no-data. The result may be
    `stored` itself.
    """
    if (scale, offset) == (1, 0) and _is_unpacked(stored, nodata):
        return stored
    missing = is_missing(stored, nodata)
    with np.errstate(invalid="ignore", over="ignore"):
        if stored.dtype.kind == "c":
            return np.where(missing, 0, stored).astype(np.complex64, copy=False)
        if (scale, offset) != (1, 0):
            stored = stored.astype(np.float64) * scale + offset
        return np.where(missing, np.nan, stored).astype(np.float32, copy=False)


def _is_unpacked(stored: np.ndarray, nodata: Sequence[complex]) -> bool:
    """Tell whether `unpack` can return `stored` as it is. Judged by the range, to save a copy."""
    if stored.dtype not in (np.float32, np.complex64) or not (stored.ndim and stored.size):
        return False
    is_real, parts = stored.dtype.kind == "f", np.ascontiguousarray(stored).view(np.float32)
    ends = (np.fmin, np.fmax) if is_real else (np.minimum, np.maximum)
    low, high = (float(end.reduce(parts, None)) for end in ends)
    if not -_HUGE < low <= high < _HUGE:
        return False
    with np.errstate(over="ignore"):
        fills = [np.float32(value.real) for value in nodata if value or is_real]
    return not any(low <= fill <= high and (parts == fill).any() for fill in fills)


def decoded(layer: xr.Variable, *, phase: bool = False) -> xr.Variable:
    """Return the layer with its no-data value, scale, offset and units applied; in
    radians if `phase`.

    rioxarray, and xarray with `mask_and_scale=False`, leave these in the attributes. A lazy layer
    stays lazy.
    """
    attrs, units = dict(layer.attrs), layer.attrs.get("units")
    factor = 0.01 if str(units).lower() in ("%", "percent") else 1.0
    if phase and layer.dtype.kind != "c":
        if is_length(units):
            raise ValueError(f"the phase has the units {units!r}, a length; give it in radians")
        factor = RADIANS_PER_UNIT[angle_unit(units) or "radians"]
    if factor != 1:
        attrs["units"] = "radian" if phase else "1"
    nodata = [value for name in _FILLS for value in _numbers(attrs, name)]
    scale = factor * math.prod(_numbers(attrs, "scale_factor"))
    offset = factor * sum(_numbers(attrs, "add_offset"))
    unsigned = layer.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    if layer.dtype.kind not in "fciu" or not (nodata or unsigned or (scale, offset) != (1, 0)):
        return layer
    convert = partial(_converted, unsigned, nodata, scale, offset)
    empty = convert(np.empty((0,) * layer.ndim, layer.dtype))
    values: Any
    if in_memory(layer):
        values = convert(layer.values)
    elif source := source_of(layer):
        source = replace(source, dtype=empty.dtype, convert=(*source.convert, convert))
        values = from_source(source, layer.data.chunksize if layer.chunks else (BLOCK_SIZE,) * 2)
    else:
        values = layer.data.map_blocks(convert, meta=empty)
    kept = {name: value for name, value in attrs.items() if name not in PACKING}
    mapping = {name: value for name, value in layer.encoding.items() if name == "grid_mapping"}
    return xr.Variable(layer.dims, values, kept, mapping)


def decoded_layers(data: xr.Dataset) -> xr.Dataset:
    """Return `data` with each of `schema.LAYERS` decoded, and a variable even if it was a
    coordinate.
    """
    names = [name for name in LAYERS if name in data.variables and data[name].ndim >= 2]
    layers = {name: data.variables[name] for name in names}
    angles = [
        name for name in names if "phase" in name and angle_unit(layers[name].attrs.get("units"))
    ]
    data = data.reset_coords([name for name in names if name in data.coords])
    return data.assign({name: decoded(layers[name], phase=name in angles) for name in names})


def in_metres(series: xr.Dataset) -> xr.Dataset:
    """Return `series` with each length in metres, from what its attribute `units` says."""
    converted = {}
    for name in (name for name in SERIES if name in series):
        wanted, layer = SERIES[name][1].get("units", ""), series.variables[name]
        given = str(layer.attrs.get("units", wanted))
        if not wanted.startswith("m") or given == wanted:
            continue
        length, _, time = re.sub(
            r"\s*(?: per |/)\s*| (\w+)\^?-1$", r"/\1", given.lower()
        ).partition("/")
        is_rate = time.removesuffix("^0.5") in ("year", "yr", "y", "a")
        if length not in METRES_PER_UNIT or (not is_rate if "/" in wanted else time):
            raise ValueError(f"{name} has the units {given!r}; convert it to {wanted}, or to mm")
        attrs = layer.attrs | {"units": wanted, "scale_factor": METRES_PER_UNIT[length]}
        converted[name] = decoded(xr.Variable(layer.dims, layer.data, attrs, layer.encoding))
    return series.assign(converted)


def _numbers(attrs: Mapping[Any, Any], name: str) -> list[Any]:
    """Return the numbers in the attribute `name`, except NaN."""
    values = np.ravel(attrs.get(name, [])).tolist()
    return [value for value in values if isinstance(value, Number) and value == value]


def _converted(
    unsigned: bool, nodata: Sequence[complex], scale: float, offset: float, stored: np.ndarray
) -> np.ndarray:
    """Call `unpack`, after reinterpreting signed integers that have NetCDF's `_Unsigned`."""
    if unsigned:
        nodata = [value.real % 256**stored.itemsize for value in nodata]
        stored = stored.astype(f"u{stored.itemsize}")
    return unpack(stored, nodata, scale, offset)
