"""The arguments that say what to read: one flag for each keyword of `open_stack`."""

import argparse
from typing import Any

from xunwrap.cli.values import json_object


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file, folder, glob or URL")
    group = parser.add_argument_group(
        "reading", "Each overrides what is inferred from file names and headers."
    )
    for name, (text, settings) in _FLAGS.items():
        flag = "input_storage" if name == "storage_options" else name
        group.add_argument(
            f"--{flag.replace('_', '-')}", dest=f"read_{name}", help=text, **settings
        )


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `open_stack` that the flags have set."""
    given = {name: getattr(args, f"read_{name}") for name in _FLAGS}
    for name in ("coherence", "mask"):
        if given[name] == ["none"]:
            given[name] = False
    return {name: value for name, value in given.items() if value is not None}


def _units(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _layer(text: str) -> str | float:
    return False if text == "none" else _units(text)


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _flag(text: str, metavar: str, **settings: Any) -> tuple[str, dict[str, Any]]:
    return text, {"metavar": metavar, **settings}


_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "input_format": _flag("read only this format, such as isce2, gamma or geotiff", "NAME"),
    "select": _flag("a glob or part of a name that picks the interferograms", "PATTERN"),
    "kind": _flag("'wrapped' or 'unwrapped': which products to read", "KIND"),
    "coherence": _flag(
        "a file, folder or glob, or 'none'; may be repeated", "PATH", action="append"
    ),
    "coherence_scale": _flag("the stored value of a coherence of 1, such as 255", "N", type=float),
    "mask": _flag(
        "like --coherence; nonzero is valid; any grid or CRS, or GeoJSON polygons",
        "PATH",
        action="append",
    ),
    "invert_mask": (
        "nonzero in the mask is invalid, as in a water mask",
        {"action": "store_const", "const": True},
    ),
    "width": _flag("pixels per row of raw binary files", "N", type=int),
    "dtype": _flag("the sample type of raw binary files, such as complex64", "TYPE"),
    "byte_order": _flag("byte order of raw binary files: little or big", "ORDER"),
    "units": _flag(
        "of the phase: radians, degrees, cycles, bytes, or radians per unit; of a table: m or mm",
        "UNITS",
        type=_units,
    ),
    "nodata": _flag(
        "the phase value that marks no-data; nan keeps zeros as data", "VALUE", type=float
    ),
    "dates": _flag(
        "the dates of each pair, like 20200101_20200113", "PAIR,...", type=lambda t: t.split(",")
    ),
    "january_first": _flag("the day number of 1 January in YYYYDDD dates: 0 or 1", "N", type=int),
    "bperp": _flag("the perpendicular baseline of each pair", "METRES,...", type=numbers),
    "wavelength": _flag("the radar's wavelength", "METRES", type=float),
    "height": _flag("a DEM in metres, or 'none'", "PATH", type=_layer),
    "incidence": _flag("a file of incidence angles, an angle, or 'none'", "DEGREES", type=_layer),
    "slant_range": _flag("likewise", "METRES", type=_layer),
    "crs": _flag("the coordinate reference system, such as EPSG:32611", "CRS"),
    "transform": _flag(
        "the affine transform from (column, row) to (x, y); C,F is the first pixel's outer corner",
        "A,B,C,D,E,F",
        type=numbers,
    ),
    "bbox": _flag(
        "read only this box; write --bbox=-99,... if it starts with a minus",
        "W,S,E,N",
        type=numbers,
    ),
    "start": _flag("read only pairs with both dates on or after this day", "YYYY-MM-DD"),
    "end": _flag("read only pairs with both dates on or before this day", "YYYY-MM-DD"),
    "storage_options": _flag(
        "fsspec options for input URLs, such as '{\"anon\": true}'", "JSON", type=json_object
    ),
}
