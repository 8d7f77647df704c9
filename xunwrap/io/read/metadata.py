"""What headers know of the sensor, its orbit and the reference point, under MintPy's names."""

from collections.abc import Mapping, Sequence

from xunwrap.io.read.headers import Header

_KEYS = (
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
_OF_ONE_PAIR = ("REF_Y", "REF_X", "REF_LAT", "REF_LON")


def metadata_of(header: Header, producer: str | None = None) -> dict[str, str]:
    """From a header in MintPy's and ROI_PAC's names, or in those of another `producer`."""
    if producer is None:
        return {key: header.text(key) for key in _KEYS if key in header}
    # A unit may follow the value.
    names = _OTHER_NAMES[producer].items()
    return {key: header.text(name).split()[0] for key, name in names if name in header}


def of_stack(each: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """The first pair's values, as MintPy takes them. A reference point must be that of all."""
    shared = all(own.get(key) == each[0].get(key) for own in each for key in _OF_ONE_PAIR)
    return {key: value for key, value in each[0].items() if shared or key not in _OF_ONE_PAIR}
