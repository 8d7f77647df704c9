"""The attributes of the sensor, the orbit and the reference point, under MintPy's names."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import time
from typing import Any

import numpy as np
import pandas as pd

from xunwrap.data.grid import Grid
from xunwrap.read.headers import Header

KEYS = (
    *("PLATFORM", "PROCESSOR", "ORBIT_DIRECTION", "ANTENNA_SIDE", "POLARIZATION", "PRF"),
    *("HEADING", "HEIGHT", "EARTH_RADIUS", "CENTER_LINE_UTC", "CENTER_INCIDENCE_ANGLE"),
    *("STARTING_RANGE", "RANGE_PIXEL_SIZE", "AZIMUTH_PIXEL_SIZE", "INCIDENCE_ANGLE"),
    *("SLANT_RANGE_DISTANCE", "REF_Y", "REF_X", "REF_LAT", "REF_LON"),
    *(f"{axis}_REF{corner}" for axis in ("LAT", "LON") for corner in "1234"),
)
_OTHER_NAMES = {
    "gamma": {
        "PLATFORM": "sensor",
        "HEADING": "heading",
        "PRF": "prf",
        "EARTH_RADIUS": "earth_radius_below_sensor",
        "CENTER_LINE_UTC": "center_time",
        "CENTER_INCIDENCE_ANGLE": "incidence_angle",
        "STARTING_RANGE": "near_range_slc",
        "SLANT_RANGE_DISTANCE": "center_range_slc",
    },
    "gmtsar": {
        "PRF": "PRF",
        "HEIGHT": "SC_height",
        "EARTH_RADIUS": "earth_radius",
        "STARTING_RANGE": "near_range",
    },
    "hyp3": {
        "ORBIT_DIRECTION": "Reference Pass Direction",
        "HEADING": "Heading",
        "HEIGHT": "Spacecraft height",
        "EARTH_RADIUS": "Earth radius at nadir",
        "CENTER_LINE_UTC": "UTC time",
        "STARTING_RANGE": "Slant range near",
    },
    "snap": {
        "PLATFORM": "MISSION",
        "ORBIT_DIRECTION": "PASS",
        "HEADING": "centre_heading",
        "PRF": "pulse_repetition_frequency",
        "STARTING_RANGE": "slant_range_to_first_pixel",
    },
}
"""For each processor, its header's key for each of MintPy's names."""
_AT_CENTRE = {
    "incidence": ("CENTER_INCIDENCE_ANGLE", "INCIDENCE_ANGLE"),
    "slant_range": ("SLANT_RANGE_DISTANCE",),
}
_SIZE = ("LENGTH", "WIDTH")
REFERENCE = ("REF_Y", "REF_X", "REF_LAT", "REF_LON", *_SIZE)
"""The reference point, and the size of the image in which its row and column were counted."""


def metadata_of(header: Header, producer: str | None = None) -> dict[str, str]:
    """Return the attributes in a header that has MintPy's and ROI_PAC's keys, or those of
    `producer`.
    """
    if producer is None:
        return {key: header.text(key) for key in KEYS if key in header}
    # A unit may follow the value.
    names = _OTHER_NAMES[producer].items()
    return {key: header.text(name).split()[0] for key, name in names if name in header}


def of_track(direction: str, clock: str, heading: float | None = None) -> dict[str, str]:
    """Return the attributes of a pass, as far as they are given.

    `direction` starts with A or D, `clock` is the UTC as HH:MM:SS or HHMMSS, and `heading` is in
    degrees clockwise from north.
    """
    found = {}
    if word := {"A": "ASCENDING", "D": "DESCENDING"}.get(direction[:1].upper()):
        found["ORBIT_DIRECTION"] = word
    with suppress(ValueError):
        at = time.fromisoformat(clock)
        found["CENTER_LINE_UTC"] = str(3600.0 * at.hour + 60 * at.minute + at.second)
    if heading is not None:
        found["HEADING"] = f"{(heading + 180) % 360 - 180:.4f}"
    return found


def of_stack(each: Sequence[Mapping[str, str]], first: Grid, grid: Grid) -> dict[str, str]:
    """Return the attributes of a stack on `grid`, from those of `each` pair.

    As in MintPy, the first pair's values are used; `first` is its grid. The reference point is kept
    only if all pairs share it.
    """
    found = {key: value for key, value in each[0].items() if key not in REFERENCE}
    if all(own.get(key) == each[0].get(key) for own in each for key in REFERENCE):
        found |= reference_on(grid, reference_of(each[0], first), first.origin_in(grid) or (0, 0))
    return found


def track_coordinates(each: Sequence[Mapping[str, str]]) -> dict[str, Any]:
    """Make the coordinates `orbit_direction` and `center_time`, if any pair's headers give them."""

    def numbers(key: str) -> np.ndarray:
        return pd.to_numeric(pd.Series([own.get(key) for own in each]), "coerce").to_numpy(float)

    words = {"a": "ascending", "d": "descending", "": ""}
    north, seconds = np.cos(np.radians(numbers("HEADING"))), numbers("CENTER_LINE_UTC")
    directions = [
        words.get(own.get("ORBIT_DIRECTION", "")[:1].lower())
        or words["a" * (up > 0) + "d" * (up < 0)]
        for own, up in zip(each, north.tolist())
    ]
    coords: dict[str, Any] = {}
    if any(directions):
        coords["orbit_direction"] = "pair", np.array(directions, object)
    if np.isfinite(seconds).any():
        coords["center_time"] = "pair", seconds, {"long_name": "seconds since midnight, UTC"}
    return coords


def at_centre(attrs: Mapping[Any, Any], name: str) -> float | None:
    """Return the headers' `incidence` in degrees or `slant_range` in metres, at the
    frame's centre.
    """
    for key in _AT_CENTRE.get(name, ()):
        with suppress(KeyError, TypeError, ValueError):
            return float(attrs[key])
    return None


def reference_of(attrs: Mapping[Any, Any], grid: Grid) -> tuple[int, int] | None:
    """Return the (row, column) in `grid` of the reference point in `attrs`, or None.

    On a map, REF_LAT and REF_LON are tried first. REF_Y and REF_X are used only if LENGTH and WIDTH
    are absent, or equal the shape of a grid without a CRS.
    """
    try:
        if grid.crs and "REF_LAT" in attrs and "REF_LON" in attrs:
            place = [float(attrs["REF_LON"]), float(attrs["REF_LAT"]), 1]
            points = [
                np.linalg.solve(shifted.matrix, place)[1::-1] for shifted in grid.longitude_copies()
            ]
            if inside := [p for p in points if (p >= 0).all() and (p < grid.shape).all()]:
                return int(inside[0][0]), int(inside[0][1])
        size = tuple(int(attrs.get(key, side)) for key, side in zip(_SIZE, grid.shape))
        if size == grid.shape and not (grid.crs and "LENGTH" in attrs):
            return int(float(attrs["REF_Y"])), int(float(attrs["REF_X"]))
    except (KeyError, ValueError, TypeError, OverflowError):
        pass
    return None


def reference_on(
    grid: Grid, point: tuple[int, ...] | None, shift: tuple[int, int] = (0, 0)
) -> dict[str, str]:
    """Return the attributes of the reference point at `point` + `shift`, if that lies in `grid`."""
    if point is None:
        return {}
    row, column = point[0] + shift[0], point[1] + shift[1]
    if not (0 <= row < grid.shape[0] and 0 <= column < grid.shape[1]):
        return {}
    attrs = {"REF_Y": row, "REF_X": column, **dict(zip(_SIZE, grid.shape))}
    if grid.crs:
        attrs["REF_LON"], attrs["REF_LAT"], _ = (
            grid.matrix @ [column + 0.5, row + 0.5, 1]
        ).tolist()
    return {key: str(value) for key, value in attrs.items()}
