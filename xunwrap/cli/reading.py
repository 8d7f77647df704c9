"""The arguments that say what to read: one flag for each keyword of `open_stack`."""

import argparse
import json
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file, folder, glob or URL")
    group = parser.add_argument_group("reading", "Each overrides what names and headers say.")
    for name, (text, settings) in _FLAGS.items():
        flag = "input_storage" if name == "storage_options" else name
        group.add_argument(
            f"--{flag.replace('_', '-')}", dest=f"read_{name}", help=text, **settings
        )


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `open_stack` that the flags have set."""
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


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _flag(text: str, metavar: str, **settings: Any) -> tuple[str, dict[str, Any]]:
    return text, {"metavar": metavar, **settings}


_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "input_format": _flag("read only this format, such as isce2, gamma or geotiff", "NAME"),
    "select": _flag("a glob or part of a name that picks the interferograms", "PATTERN"),
    "kind": _flag("take the wrapped or the unwrapped products", "KIND"),
    "coherence": _flag(
        "a file, folder or glob, or 'none'; may be repeated", "PATH", action="append"
    ),
    "coherence_scale": _flag("the stored value that stands for 1", "N", type=float),
    "mask": _flag(
        "like --coherence; nonzero is valid; any grid or CRS, or GeoJSON polygons",
        "PATH",
        action="append",
    ),
    "invert_mask": ("nonzero in the mask is left out", {"action": "store_const", "const": True}),
    "width": _flag("pixels per row of raw binary files", "N", type=int),
    "dtype": _flag("the type of raw binary files, such as complex64", "TYPE"),
    "byte_order": _flag("of raw files: little or big", "ORDER"),
    "units": _flag("radians, degrees, cycles, bytes, or radians per unit", "UNITS", type=_units),
    "nodata": _flag("the phase that marks no-data; nan keeps zeros", "VALUE", type=float),
    "dates": _flag("of each pair, like 20200101_20200113", "PAIR,...", type=lambda t: t.split(",")),
    "january_first": _flag("the DDD of 1 January in YYYYDDD: 0 or 1", "N", type=int),
    "bperp": _flag("the perpendicular baseline of each pair", "METRES,...", type=numbers),
    "wavelength": _flag("of the radar", "METRES", type=float),
    "crs": _flag("such as EPSG:32611", "CRS"),
    "transform": _flag("affine, from the outer corner", "A,B,C,D,E,F", type=numbers),
    "bbox": _flag(
        "read only this box; write --bbox=-99,... if it starts with a minus",
        "W,S,E,N",
        type=numbers,
    ),
    "start": _flag("read only pairs with both dates on or after this day", "YYYY-MM-DD"),
    "end": _flag("read only pairs with both dates on or before this day", "YYYY-MM-DD"),
    "storage_options": _flag("for URLs, such as '{\"anon\": true}'", "JSON", type=json.loads),
}
