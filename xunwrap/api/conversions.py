"""From phase to metres, and the phase of a flat earth.

The signs are those of an interferogram formed as reference times conjugate secondary, whose phase
is 4π/λ times the growth in range. The perpendicular baseline is positive if the secondary orbit
lies above the reference's line of sight.
"""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xunwrap.chunks.internals import in_memory
from xunwrap.decoding import decoded
from xunwrap.layers import LayerNames, select_layers
from xunwrap.schema import DISPLACEMENT, has, image_dims, like
from xunwrap.stack.inputs import Point, locate

Quantity = float | xr.DataArray | None

# Open ranges, wide enough for any radar, that still catch centimetres and radians.
_RANGES = {
    "wavelength": (0, 2, "metres"),
    "bperp": (-np.inf, np.inf, "metres"),
    "slant_range": (0, np.inf, "metres"),
    "incidence": (np.pi / 2, 90, "degrees"),
    "range_spacing": (-np.inf, np.inf, "metres"),
}


def height_of_ambiguity(bperp: Any, *, wavelength: Any, slant_range: Any, incidence: Any) -> Any:
    """The height in metres that makes one fringe: λ R sin θ / 2B, with the baseline's sign.

    Each argument is a number or an array. A zero baseline gives infinity.

    Parameters
    ----------
    bperp, wavelength, slant_range
        The perpendicular baseline, the wavelength and the range to the ground, in metres.
    incidence
        The angle of incidence in degrees.

    Examples
    --------
    >>> import xunwrap
    >>> round(xunwrap.height_of_ambiguity(100, wavelength=0.056, slant_range=850e3, incidence=23))
    93
    """
    _check(bperp=bperp, wavelength=wavelength, slant_range=slant_range, incidence=incidence)
    with np.errstate(divide="ignore"):
        height = np.sin(np.deg2rad(incidence)) * wavelength * slant_range / 2 / bperp
    if isinstance(height, xr.DataArray):
        height = height.rename("height_of_ambiguity")
        height.attrs = {"long_name": "height of ambiguity", "units": "m"}
    return height


def to_displacement(
    data: xr.Dataset | xr.DataArray,
    *,
    wavelength: Quantity = None,
    reference: Point | bool | None = None,
) -> xr.DataArray:
    """Convert `unwrapped_phase` to displacement along the line of sight in metres: λφ / 4π.

    It is positive away from the radar if the interferogram is reference times conjugate
    secondary. Like the phase, it is relative: give a `reference` for it to be 0 at a stable point.

    Parameters
    ----------
    wavelength
        In metres. The default is the variable or attribute `wavelength`.
    reference
        `True` for the reference point of `close_loops`, whose `reference_phase` is subtracted.
        Or a pixel whose phase is subtracted: `(row, column)` from 0, or coordinates such as
        `{"y": 19.43, "x": -99.13}`. A pair without data there is NaN. By default nothing is.

    Examples
    --------
    >>> import xunwrap
    >>> out = xunwrap.simulate_stack(shape=(64, 64)).unwrap.coarse_fine()
    >>> out.unwrap.to_displacement(wavelength=0.0555).units
    'm'
    >>> float(out.unwrap.to_displacement(reference=(5, 60))[0, 5, 60])
    0.0
    """
    phase = _unwrapped_phase(data)
    (metres,) = look_up(data, phase, wavelength=wavelength)
    if reference is not None and reference is not False:
        phase = like(phase, (phase.variable - _phase_at(data, phase, reference)).data, {})
    return _scaled(phase, metres / (4 * np.pi), DISPLACEMENT).rename("displacement")


def _phase_at(
    data: xr.Dataset | xr.DataArray, phase: xr.DataArray, reference: Point | bool
) -> xr.Variable:
    """Each pair's radians at the reference point."""
    if reference is True:
        if not has(data, "reference_phase"):
            raise ValueError(
                "reference=True needs the reference point that unwrap.close_loops() chooses; "
                "call that first, or give a point with reference=(row, column)"
            )
        return data["reference_phase"].variable
    dims = image_dims(phase)
    row, column = locate(phase.to_dataset(name="phase"), dims, reference)
    there = phase.variable.isel(dict(zip(dims, (row, column))))
    if in_memory(there) and there.isnull().all():
        raise ValueError(
            f"the reference point at row {row}, column {column} has no data; choose another"
        )
    return there


def to_height(
    data: xr.Dataset | xr.DataArray,
    *,
    bperp: Quantity = None,
    wavelength: Quantity = None,
    slant_range: Quantity = None,
    incidence: Quantity = None,
) -> xr.DataArray:
    """Convert flattened `unwrapped_phase` to relative height in metres: -φ λ R sin θ / 4πB.

    It is positive upwards if the interferogram is reference times conjugate secondary, and the
    baseline is positive where the secondary orbit lies above the reference's line of sight.
    A pair with a zero baseline gives NaN.

    Parameters
    ----------
    bperp, wavelength, slant_range
        The perpendicular baseline, the wavelength and the range to the ground, in metres. Each
        is a number or a DataArray, by default the variable or attribute of that name.
    incidence
        Likewise, the angle of incidence in degrees.

    Examples
    --------
    >>> import xunwrap
    >>> out = xunwrap.simulate_stack(shape=(64, 64)).unwrap.coarse_fine()
    >>> out.unwrap.to_height(bperp=100, wavelength=0.056, slant_range=850e3, incidence=23).units
    'm'
    """
    phase = _unwrapped_phase(data)
    baseline, metres, distance, angle = look_up(
        data,
        phase,
        bperp=bperp,
        wavelength=wavelength,
        slant_range=slant_range,
        incidence=incidence,
    )
    if baseline.chunks is None and not baseline.any():
        raise ValueError("bperp is 0, so the phase holds no height; pass the baseline in metres")
    fringe = height_of_ambiguity(
        baseline.where(baseline != 0), wavelength=metres, slant_range=distance, incidence=angle
    )
    attrs = {
        "long_name": "relative height",
        "units": "m",
        "sign_convention": "-phase * height of ambiguity / (2 pi): positive upwards, "
        "if the interferogram is reference * conj(secondary)",
    }
    return _scaled(phase, -fringe / (2 * np.pi), attrs).rename("height")


def remove_flat_earth(
    data: xr.Dataset | xr.DataArray,
    *,
    bperp: Quantity = None,
    wavelength: Quantity = None,
    slant_range: Quantity = None,
    incidence: Quantity = None,
    range_spacing: Quantity = None,
    **layers: Unpack[LayerNames],
) -> xr.DataArray:
    """Take the phase of level ground, -4πBs / (λ R tan θ), out of an image in radar geometry.

    The slant range s counts from the first column. Geometry that varies across the columns is
    integrated along them.

    Parameters
    ----------
    bperp, wavelength, slant_range, incidence
        As for `to_height`, and with its signs.
    range_spacing
        Metres of slant range from one column to the next; negative if far range comes first.
    **layers
        Other names for `interferogram` or `phase`.

    Returns
    -------
    The flattened interferogram; or, from radians, radians that are not wrapped again.

    Examples
    --------
    >>> import xunwrap
    >>> ds = xunwrap.simulate_stack(shape=(64, 64))
    >>> ers = dict(wavelength=0.056, slant_range=850e3, incidence=23, range_spacing=7.9)
    >>> ds["interferogram"] = ds.unwrap.remove_flat_earth(bperp=100, **ers)
    """
    found = select_layers(data, **layers)
    signal, x = found.signal, found.signal.dims[-1]
    baseline, metres, distance, angle, spacing = look_up(
        data,
        signal,
        bperp=bperp,
        wavelength=wavelength,
        slant_range=slant_range,
        incidence=incidence,
        range_spacing=range_spacing,
    )
    step = -4 * np.pi * baseline * spacing / (metres * distance * np.tan(np.deg2rad(angle)))
    step = step * xr.DataArray(np.ones(signal.sizes[x]), dims=[x])
    flat = (step.cumsum([x]) - (step + step.isel({x: 0}).fillna(0)) / 2).variable
    if signal.dtype.kind == "c":
        flattened = signal.variable * np.exp(-1j * flat).astype(np.complex64)
        attrs = {"long_name": "flattened interferogram"}
    else:
        flattened = (signal.variable - flat).astype(np.result_type(signal.dtype, np.float32))
        attrs = {"long_name": "flattened phase", "units": "radian"}
    attrs["sign_convention"] = "-4 pi bperp s / (wavelength R tan(incidence)) was subtracted"
    return found.as_signal(flattened.data, **attrs).rename(signal.name)


def _unwrapped_phase(data: xr.Dataset | xr.DataArray) -> xr.DataArray:
    phase = data.get("unwrapped_phase") if isinstance(data, xr.Dataset) else data
    if phase is None or phase.dtype.kind not in "fiu":
        raise ValueError(
            "found no unwrapped phase; unwrap first, or call this on the DataArray of radians"
        )
    return phase.copy(data=decoded(phase.variable, phase=True).data)


def look_up(
    data: xr.Dataset | xr.DataArray, image: xr.DataArray, **given: Quantity
) -> list[xr.DataArray]:
    """Each quantity as given, or else from the variables or attributes; all fit `image`."""
    variables = data if isinstance(data, xr.Dataset) else data.coords
    found = {}
    for name, value in given.items():
        if value is None:
            value = variables[name] if name in variables else (image.attrs | data.attrs).get(name)
        if value is None:
            raise ValueError(f"the data has no {name!r}; pass {name}= in {_RANGES[name][2]}")
        if not isinstance(value, xr.DataArray) and np.ndim(value):
            raise TypeError(f"{name} must be a number or a DataArray; give the array dimensions")
        array = xr.DataArray(value)
        array = array.copy(data=decoded(array.variable).data) if array.attrs else array
        if not set(array.dims) <= set(image.dims):
            raise ValueError(f"{name} has the dimensions {array.dims}, but the phase {image.dims}")
        xr.align(image, array, join="exact", copy=False)
        _check(**{name: array})
        found[name] = array.reset_coords(drop=True).astype(float)
    return list(found.values())


def _check(**quantities: Any) -> None:
    """Check what is in memory. NaN in an array is a gap, but an array of it is a mistake."""
    for name, value in quantities.items():
        low, high, units = _RANGES[name]
        if isinstance(value, xr.DataArray) and value.chunks is not None:
            continue
        values = np.asarray(value)
        if values.dtype.kind not in "fiu":
            raise TypeError(f"{name} must be a number of {units}, not {values.ravel()[:1]}")
        wrong = (values <= low) | (values >= high) | np.isnan(values).all()
        if wrong.any():
            raise ValueError(
                f"{name} must be in {units}, between {low:.3g} and {high:.3g}, "
                f"not {values[wrong][0]:g}"
            )


def _scaled(phase: xr.DataArray, factor: xr.DataArray, attrs: Mapping[str, str]) -> xr.DataArray:
    return like(phase, (phase.variable * factor.variable.astype(np.float32)).data, attrs)
