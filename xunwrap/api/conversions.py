"""Converting unwrapped phase to displacement or height, and removing the flat-earth phase.

The signs are those of an interferogram formed as reference times conjugate secondary, whose phase
is 4π/λ times the increase in range. The perpendicular baseline is positive if the secondary orbit
lies above the reference's line of sight.
"""

import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xunwrap.api.reference import Place, reference_for
from xunwrap.data.decoding import decoded
from xunwrap.data.layers import LayerNames, select_layers
from xunwrap.data.schema import DISPLACEMENT, as_dataset, has, image_dims, like
from xunwrap.plan.internals import in_memory
from xunwrap.read import metadata
from xunwrap.read.facts import SENTINEL_1

Quantity = float | xr.DataArray | None

# Each quantity's exclusive bounds and units. They admit any imaging radar, but catch a wavelength
# in centimetres and an incidence angle in radians (at most π/2).
_RANGES = {
    "wavelength": (0, 2, "metres"),
    "bperp": (-np.inf, np.inf, "metres"),
    "slant_range": (0, np.inf, "metres"),
    "incidence": (np.pi / 2, 90, "degrees"),
    "range_spacing": (-np.inf, np.inf, "metres"),
    "height": (-np.inf, np.inf, "metres"),
}


def height_of_ambiguity(bperp: Any, *, wavelength: Any, slant_range: Any, incidence: Any) -> Any:
    """Return the height difference in metres that makes one fringe: λ R sin θ / (2B).

    Each argument is a number or an array. The result has the sign of B, and is infinite for B = 0.

    Parameters
    ----------
    bperp, wavelength, slant_range
        The perpendicular baseline B, the wavelength λ and the slant range R, in metres.
    incidence
        The incidence angle θ in degrees.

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
    reference: Place | bool | None = None,
    labelled: bool = False,
) -> xr.DataArray:
    """Convert `unwrapped_phase` φ to line-of-sight (LOS) displacement in metres: λφ / (4π).

    It is positive away from the radar if the interferogram is reference times conjugate
    secondary. Like the phase, it is relative: give a `reference` for it to be 0 at a stable point.

    Parameters
    ----------
    wavelength
        λ in metres. The default is the variable or attribute `wavelength`.
    reference
        `True` for the reference of `close_loops`, whose `reference_phase` is subtracted. Or a point
        or an area, as for `timeseries`, whose phase or mean phase is subtracted. A pair without
        data there becomes NaN. By default nothing is subtracted.
    labelled
        Leave out the pixels that are in no connected component, and so are not trusted.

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
    if labelled:
        if not has(data, "conncomp"):
            raise ValueError("labelled=True (--labelled) needs the variable 'conncomp'")
        phase = phase.copy(data=phase.variable.where(data["conncomp"].variable > 0).data)
    if reference is not None and reference is not False:
        phase = like(phase, (phase.variable - _phase_at(data, phase, reference)).data, {})
    return _scaled(phase, metres / (4 * np.pi), DISPLACEMENT).rename("displacement")


def _phase_at(
    data: xr.Dataset | xr.DataArray, phase: xr.DataArray, reference: Place | bool
) -> xr.Variable:
    """Return each pair's phase at the reference, in radians."""
    if reference is True and not has(data, "reference_phase"):
        raise ValueError(
            "reference=True needs the reference point that unwrap.close_loops() chooses; "
            "call that first, or give a point with reference=(row, column)"
        )
    if reference is True and not has(data, "reference_area"):
        return data["reference_phase"].variable
    stack, dims = data if isinstance(data, xr.Dataset) else as_dataset(phase), image_dims(phase)
    found = reference_for(stack, phase, dims, None if isinstance(reference, bool) else reference)
    if (area := found.area) is not None:
        area = area & (stack.variables["conncomp"] > 0) if "conncomp" in stack else area
        return phase.variable.where(area).mean(dims)
    row, column = found.pixel or ()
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
    """Convert flattened `unwrapped_phase` φ to relative height in metres: -φ λ R sin θ / (4πB).

    It is positive upwards if the interferogram is reference times conjugate secondary, and the
    baseline is positive where the secondary orbit lies above the reference's line of sight.
    A pair with a zero baseline gives NaN.

    Parameters
    ----------
    bperp, wavelength, slant_range
        The perpendicular baseline B, the wavelength λ and the slant range R, in metres. Each
        is a number or a DataArray, by default the variable or attribute of that name.
    incidence
        Likewise, the incidence angle θ in degrees.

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
    """Subtract the flat-earth phase, -4πBs / (λ R tan θ), from an image in radar geometry.

    s is the slant range in metres from the first column. Where B, R or θ vary across the columns,
    the phase gradient is integrated along range by the trapezoidal rule.

    Parameters
    ----------
    bperp, wavelength, slant_range, incidence
        B, λ, R and θ, as for `to_height` and with its signs.
    range_spacing
        Metres of slant range from one column to the next; negative if far range comes first.
    **layers
        Other names for `interferogram` or `phase`.

    Returns
    -------
    xarray.DataArray
        The flattened complex interferogram. Phase in radians gives radians, not wrapped again.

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


def _check_wavelength(value: Any, attrs: Mapping[Any, Any]) -> None:
    """Pass on what the reader knew of it."""
    if value is None and "wavelengths" in attrs:
        raise ValueError(
            f"the pairs have wavelengths {attrs['wavelengths']}; take those of one radar, "
            "as with select="
        )
    if value == SENTINEL_1.wavelength and "wavelength_assumed" in attrs:
        warnings.warn(
            f"the wavelength of {value:.4f} m is assumed: {attrs['wavelength_assumed']}; "
            "state it with wavelength=",
            stacklevel=5,
        )


def look_up(
    data: xr.Dataset | xr.DataArray, image: xr.DataArray, **given: Quantity
) -> list[xr.DataArray]:
    """Return each quantity as given, or else from the variables or attributes, in the order given.

    Each is checked for its units, and for having only dimensions and coordinates of `image`.
    """
    variables = data if isinstance(data, xr.Dataset) else data.coords
    found = {}
    for name, value in given.items():
        if value is None:
            value = variables[name] if name in variables else (image.attrs | data.attrs).get(name)
            if name == "wavelength" and name not in variables:
                _check_wavelength(value, data.attrs)
        if value is None and (value := metadata.at_centre(data.attrs, name)) is not None:
            warnings.warn(
                f"the headers give only the {name} at the frame's centre, {value:g} "
                f"{_RANGES[name][2]}, which is assumed for every pixel; give {name}= to open_stack",
                stacklevel=4,
            )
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
        array = array.reset_coords(drop=True)
        found[name] = array if array.ndim > 1 and array.dtype.kind == "f" else array.astype(float)
    return list(found.values())


def _check(**quantities: Any) -> None:
    """Check each quantity against `_RANGES`, unless it is lazy.

    Some NaN in an array is no-data, but all NaN is an error.
    """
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
