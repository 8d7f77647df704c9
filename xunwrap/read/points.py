"""Lists of points in NetCDF or Zarr: with xunwrap's names, or DePSI's space-time matrix."""

from numbers import Real

import numpy as np
import xarray as xr

from xunwrap.data import schema
from xunwrap.data.dates import parse_date
from xunwrap.data.grid import crs_text
from xunwrap.data.places import point_axes
from xunwrap.plan.lazy import rechunked, selected
from xunwrap.read.facts import AWAY, UNKNOWN_SIGN
from xunwrap.read.files import File
from xunwrap.read.options import Options
from xunwrap.read.subset import during

_CHUNK = 2**22  # points of one date
_OF_DEPSI = ("sd_complex", "sd_phase", "complex", "phase")
_NUMBERS = ("wavelength", "incidence", "slant_range")
_OPTIONS = {*_NUMBERS, "input_format", "crs", "bbox", "start", "end"}
_OPTIONS |= {"skip_unreadable", "storage_options"}


def point_dim_of(data: xr.Dataset) -> str | None:
    """Return the dimension of points, if the largest variable of `data` is a list of them."""
    largest = max(data.data_vars.values(), key=lambda array: array.size, default=None)
    return None if largest is None or (dim := schema.point_dim(largest)) is None else str(dim)


def lazy_points(stored: xr.Dataset, file: File, format: str) -> xr.Dataset:
    """Return an opened list, in lazy chunks of one date."""
    data, dim = schema.with_places_as_coordinates(stored.copy()), point_dim_of(stored)
    is_depsi = dim == "space" and bool({*_OF_DEPSI[:3], "h2ph"} & set(data))
    is_depsi &= "xunwrap_version" not in data.attrs
    for name in {"sd_h2ph", "h2ph"} & set(data) if is_depsi else ():
        # It hardly varies over a scene, and only its course in time is needed.
        data[name] = data[name].isel(space=slice(100)).median("space")
    for key, variable in data.data_vars.variables.items():
        if dim in variable.dims and variable.dtype.kind in "biufc":
            block = [_CHUNK if own == dim else 1 for own in variable.dims]
            data[key] = xr.Variable(variable.dims, rechunked(variable, block), variable.attrs)
    data = data.drop_encoding()
    kept = {k: v for k, v in stored.attrs.items() if not schema.is_georeferencing(k)}
    data.attrs = {"sign_convention": UNKNOWN_SIGN, **kept, "source_format": format}
    return _from_depsi(data, file) if is_depsi else data


def with_options(data: xr.Dataset, options: Options, file: File) -> xr.Dataset:
    """Return a list with the keywords of `open_stack` applied."""
    given: dict[str, object] = dict(options)
    dropped = [name for name in ("coherence", "mask") if given.get(name) is False]
    numbers = {n: value for n in _NUMBERS if isinstance(value := given.get(n), Real) and value}
    for name in given.keys() - (_OPTIONS - {*_NUMBERS}) - {*dropped, *numbers}:
        raise ValueError(f"{name}= has no use for the list of points in {file}; leave it out")
    data = during(data.drop_vars([*dropped, *numbers], errors="ignore"), options)
    if "crs" in options:
        import rioxarray  # noqa: F401

        data = data.rio.write_crs(crs_text(options["crs"]))
    if "bbox" in options:
        west, south, east, north = options["bbox"]
        y, x = point_axes(data, dim := point_dim_of(data))
        inside = np.flatnonzero((south <= y) & (y <= north) & (west <= x) & (x <= east))
        if not inside.size:
            raise ValueError(
                f"bbox= holds no point; they lie within {x.min():g},{y.min():g},{x.max():g},"
                f"{y.max():g}, as west, south, east, north"
            )
        data = selected(data, {dim: inside.tolist()})
    return data.assign_attrs(numbers)


def _from_depsi(data: xr.Dataset, file: File) -> xr.Dataset:
    """Convert DePSI's matrix.

    Its phase is daughter × conj(mother), and is negated. A variable without the prefix `sd_` holds
    each SLC's own phase.
    """
    if not (name := next((name for name in _OF_DEPSI if name in data), None)):
        raise ValueError(f"{file} has none of DePSI's variables {', '.join(_OF_DEPSI)}")
    if data["time"].dtype.kind != "M":
        if data["time"].dtype.kind in "iu" and data["time"].min() < 10**7:
            raise ValueError(
                f"{file} numbers its dates instead of naming them; store it again with the dates "
                "as its coordinate 'time'"
            )
        days = np.array([parse_date(day, str(file)) for day in data["time"].values], "M8[ns]")
        data = data.assign_coords(time=days)
    values = data[name].transpose("time", "space")
    origin = 0 * values[0] + (values.dtype.kind == "c") if name.startswith("sd_") else values[0]
    origin = origin.drop_vars("time")
    signal = (
        {"interferogram": values.conj() * origin}
        if "complex" in name
        else {"phase": -values + origin}
    )
    result = xr.Dataset(
        signal, attrs=data.attrs | {"source_format": "depsi", "sign_convention": AWAY}
    )
    if heights := next((own for own in ("sd_h2ph", "h2ph") if own in data), None):
        result.coords["h2ph"] = data[heights]
    if name.startswith("sd_") and "ps_sd_mother" in data.attrs:
        mother = np.datetime64(parse_date(data.attrs["ps_sd_mother"], f"ps_sd_mother in {file}"))
        if mother not in (days := result["time"].values).astype("M8[D]"):
            result = result.drop_vars("time").rename(time="pair")
            result.coords["reference_date"] = "pair", np.full(days.shape, mother, days.dtype)
            result.coords["secondary_date"] = "pair", days
    return result.rename(space="point")
