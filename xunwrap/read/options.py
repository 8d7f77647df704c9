"""The keywords of `open_stack`, and their checks."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, TypedDict

import numpy as np
from zarr.abc.store import Store

from xunwrap.data.dates import parse_date
from xunwrap.data.decoding import RADIANS_PER_UNIT

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | Store

KINDS = ("wrapped", "unwrapped")
BYTE_ORDERS = ("little", "big")

LENGTHS = ("m", "cm", "mm")
"""The `units` of a table of displacements."""


class Options(TypedDict, total=False):
    """The keywords that `open_stack` documents."""

    input_format: str
    select: str
    kind: Literal["wrapped", "unwrapped"]
    coherence: Paths | Literal[False]
    coherence_scale: float
    mask: Paths | Literal[False]
    invert_mask: bool
    width: int
    dtype: str | type[np.generic] | np.dtype
    byte_order: Literal["little", "big"]
    units: Literal["radians", "degrees", "cycles", "bytes"] | float
    nodata: float
    dates: Sequence[str | tuple[Any, Any]]
    january_first: Literal[0, 1]
    bperp: Sequence[float]
    wavelength: float
    height: Paths | Literal[False]
    incidence: Paths | float | Literal[False]
    slant_range: Paths | float | Literal[False]
    crs: Any
    transform: Sequence[float]
    bbox: Sequence[float]
    start: Any
    end: Any
    skip_unreadable: bool
    storage_options: Mapping[str, Any]


def checked(keywords: Mapping[str, Any]) -> Options:
    """Return the keywords that are not None, validated, with `start`, `end` and `bbox` parsed."""
    if unknown := sorted(set(keywords) - set(Options.__annotations__)):
        raise TypeError(
            f"unknown keyword {unknown[0]!r}; choose from {', '.join(Options.__annotations__)}"
        )
    options: Any = {name: value for name, value in keywords.items() if value is not None}
    choices: dict[str, tuple] = {"kind": KINDS, "byte_order": BYTE_ORDERS, "january_first": (0, 1)}
    positive = ["coherence_scale", "wavelength", "width"]
    if isinstance(options.get("units"), str):
        choices["units"] = (*RADIANS_PER_UNIT, *LENGTHS)
    else:
        positive.append("units")
    for name, value in options.items():
        if name in choices and value not in choices[name]:
            raise ValueError(f"{name}={value!r} is not one of {choices[name]}")
        if name in (*positive, "nodata") and not isinstance(value, int | float | np.number):
            raise TypeError(f"{name}={value!r} must be a number")
        if name in positive and not 0 < value < math.inf:
            raise ValueError(f"{name}={value!r} must be above 0")
    if options.get("width", 1) % 1:
        raise ValueError(f"width={options['width']!r} must be a whole number of pixels")
    if "dtype" in options and np.dtype(options["dtype"]).kind not in "fciu":
        raise ValueError(f"dtype={options['dtype']!r} is not numeric; try 'complex64' or 'float32'")
    if isinstance(options.get("dates"), str):
        options["dates"] = [options["dates"]]
    for name in options.keys() & {"start", "end"}:
        options[name] = parse_date(options[name], f"{name}=")
    if "bbox" in options:
        options["bbox"] = _checked_box(options["bbox"])
    return options


def _checked_box(given: Any) -> tuple[float, ...]:
    with suppress(TypeError, ValueError):
        box = np.asarray(given, float)
        if box.shape == (4,) and np.isfinite(box).all() and box[1] < box[3] and box[0] != box[2]:
            return tuple(box.tolist())
    raise ValueError(f"bbox={given!r} must be four numbers: west, south, east, north")
