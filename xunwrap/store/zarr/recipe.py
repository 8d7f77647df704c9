"""The recipe: what must be equal in all runs that write to one store, and how two runs differ.

The keys are stored in the ledger and also appear in error messages, so they must not change.
"""

import hashlib
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.schema import is_georeferencing
from xunwrap.plan.parts import Part
from xunwrap.store.zarr.geozarr import crs_attributes
from xunwrap.store.zarr.layout import StoreLayout

_SETTINGS = ("method", "options")
_IGNORED_ATTRIBUTES = (
    "xunwrap_version",
    "xunwrap_format",
    "xunwrap_status",
    "grid_mapping",
    "wavelength_assumed",
    "wavelengths",
    "masks",
    "masks_leave",
)
"""Attributes that may differ between runs.

The last four tell of whichever pairs were read. The wavelength and the masks' pixels are compared.
"""
_MOST_NAMED = 4
"""The number of differences that a message lists."""
_LONGEST_SHOWN = 80
"""Characters of an attribute that are kept, before a checksum. Fixed by existing ledgers."""


def recipe_of(data: xr.Dataset, layout: StoreLayout) -> dict[str, Any]:
    """Return the options, grid, store layout and variables of a result, as a flat JSON object."""
    recipe: dict[str, Any] = {}
    for setting in _SETTINGS:
        recipe |= _flattened(setting, data.attrs.get(setting))
    recipe |= {
        "the image size": layout.grid.shape,
        "the CRS": next(iter(crs_attributes(data, layout.mapping).values()), None),
        "zarr_format": layout.zarr_format,
        "sharded": layout.sharded,
        "overviews": layout.overviews,
    }
    for name, variable in data.variables.items():
        if name == layout.mapping:
            continue
        form = f"({', '.join(map(str, variable.dims))})"
        if layout.is_streamed(variable):
            form += f" {variable.dtype.name}"
        elif not set(layout.stack) & set(variable.dims):
            form += f" {_values(variable.values)}"
        recipe[variable_key(name)] = form
    return json.loads(json.dumps(recipe, default=str))


def attributes_of(data: xr.Dataset, layout: StoreLayout) -> dict[str, str]:
    """Return the attributes of the Dataset and its variables as text, except derived ones."""
    owners = {"": data.attrs} | {
        f" of {name}": variable.attrs
        for name, variable in data.variables.items()
        if name != layout.mapping
    }
    return {
        f"the attribute {key}{owner}": _text(value)
        for owner, attrs in owners.items()
        for key, value in attrs.items()
        if not (
            key in _IGNORED_ATTRIBUTES or is_georeferencing(key) or (key in _SETTINGS and not owner)
        )
    }


def facts_of(data: xr.Dataset, layout: StoreLayout, parts: list[Part]) -> dict[str, dict[str, str]]:
    """Return, for each part, its values of the small variables along the stack, such as `bperp`."""
    small = {
        str(name): (variable.dims, variable.values)
        for name, variable in data.variables.items()
        if set(layout.stack) & set(variable.dims) and not layout.is_streamed(variable)
    }
    small.pop("source_file", None)  # Input files may be moved: checksums identify them.
    return {
        part.name: {
            name: _values(values[tuple(part.region.get(str(dim), slice(None)) for dim in dims)])
            for name, (dims, values) in small.items()
        }
        for part in parts
    }


def variable_key(variable: Hashable) -> str:
    """Return a variable's key in a recipe."""
    return f"the variable {variable!r}"


def differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    """Return the differences between two recipes in words, or an empty string."""
    found = [
        f"{name} is {_shown(given.get(name))} here, but {_shown(stored.get(name))} in the store"
        for name in {**given, **stored}
        if stored.get(name) != given.get(name)
    ]
    more = [f"and {len(found) - _MOST_NAMED} more"] if len(found) > _MOST_NAMED else []
    return "; ".join(found[:_MOST_NAMED] + more)


def _flattened(name: str, value: Any) -> dict[str, Any]:
    """Return the items of an attribute that holds a JSON object, or else the attribute as
    one item.
    """
    try:
        return dict(json.loads(value))
    except (TypeError, ValueError):
        return {name: value}


def _text(value: Any) -> str:
    plain = json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    text = json.dumps(json.loads(plain, parse_int=float), sort_keys=True)
    if len(text) <= _LONGEST_SHOWN:
        return text
    return f"{text[:_LONGEST_SHOWN]}... (checksum {hashlib.sha256(text.encode()).hexdigest()[:8]})"


def _values(values: np.ndarray) -> str:
    """Return a short text that identifies an array: its one value, or its ends and a checksum."""
    values = values.ravel()
    if values.dtype.kind == "M":
        values = values.astype("datetime64[us]")
    if values.size <= 1:
        return "".join(map(str, values))
    digest = hashlib.sha256(repr(values.tolist()).encode()).hexdigest()[:8]
    return f"from {values[0]} to {values[-1]} (checksum {digest})"


def _shown(value: Any) -> str:
    return "absent" if value is None else str(value)
