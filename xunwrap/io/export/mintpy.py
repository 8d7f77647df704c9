"""MintPy's `ifgramStack.h5`."""

import json
import warnings
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from rasterio.crs import CRS

from xunwrap.io.commit.files import Product
from xunwrap.io.export.hdf5 import Shielded, write_shielded
from xunwrap.io.export.images import strips
from xunwrap.io.grid import Grid
from xunwrap.stack.inputs import locate, stack_layers
from xunwrap.stack.network import Network

DATASETS = {
    "unwrapped_phase": ("unwrapPhase", np.float32),
    "coherence": ("coherence", np.float32),
    "conncomp": ("connectComponent", np.int16),
}
_MAX_LABEL = np.iinfo(np.int16).max
_ALMOST_ZERO = np.float32(1e-10)
"""Stands for a valid phase of exactly 0, which MintPy would take for no-data."""
_CHUNK_SIDE = 256
IMAGES = (*DATASETS, "reference_y", "reference_x")


def products(data: xr.Dataset, path: Path) -> list[Product]:
    stack_layers(data)
    return [Product([path], partial(write_shielded, write=partial(_write, data)))]


def _write(data: xr.Dataset, stream: Shielded) -> None:
    """Write an unwrapped stack strip by strip.

    MintPy wants the earlier date first, so a pair that has it second is turned round: its dates
    are swapped, and its phase and baseline negated. The phase is otherwise as given, since MintPy
    itself subtracts the pixel `REF_Y`, `REF_X`, which is the reference of `close_loops`.
    """
    import h5py

    network, dims, layers = stack_layers(data)
    attrs = _radar(data) | _position(Grid.of(data, data["unwrapped_phase"]))
    _warn_of_gaps(data, attrs)
    signs, shape = np.sign(network.second - network.first), tuple(data.sizes[dim] for dim in dims)
    with h5py.File(stream, "w") as file:
        filled = {
            name: _copy(data[name].transpose(..., *dims[1:]), file, stream, shape, signs)
            for name in DATASETS
            if name in layers
        }
        keep = filled["unwrapped_phase"]
        if point := _reference(data, dims[1:]):
            attrs |= {"REF_Y": point[0], "REF_X": point[1]}
            keep = file["unwrapPhase"][:, point[0], point[1]] != 0
        _describe_pairs(file, data, network, signs, keep)
        attrs |= {"FILE_TYPE": "ifgramStack", "LENGTH": shape[1], "WIDTH": shape[2]}
        file.attrs.update({key: str(value) for key, value in attrs.items()})


def _copy(
    layer: xr.DataArray, file: Any, stream: Shielded, shape: tuple[int, ...], signs: np.ndarray
) -> np.ndarray:
    """Copy one layer strip by strip, and tell which pairs hold anything but no-data."""
    key, dtype = DATASETS[name := str(layer.name)]
    chunks = (1, *(min(side, _CHUNK_SIDE) for side in shape[1:]))
    target = file.create_dataset(key, shape, dtype, chunks=chunks)
    filled, lost = np.zeros(shape[0], bool), 0
    for pair, sign in enumerate(signs):
        row = 0
        for strip in strips(layer, (pair,) if layer.ndim == 3 else ()):
            stream.check()
            valid = np.isfinite(strip)
            if name == "unwrapped_phase":
                strip = np.where(np.abs(strip) < _ALMOST_ZERO, _ALMOST_ZERO, sign * strip)
            elif name == "conncomp":
                lost += int(np.count_nonzero(strip > _MAX_LABEL))
                valid &= (strip > 0) & (strip <= _MAX_LABEL)
            target[pair, row : row + len(strip)] = np.where(valid, strip, 0).astype(dtype)
            filled[pair] |= valid.any()
            row += len(strip)
    if lost:
        _warn(
            f"{lost:,} pixels have labels above {_MAX_LABEL}, which MintPy cannot hold, and get 0"
        )
    return filled


def _describe_pairs(
    file: Any, data: xr.Dataset, network: Network, signs: np.ndarray, keep: np.ndarray
) -> None:
    days = network.dates[np.sort([network.first, network.second], axis=0).T]
    file["date"] = np.char.replace(days.astype(str), "-", "").astype("S8")
    bperp = data["bperp"].values if "bperp" in data.variables else 0
    file["bperp"] = np.nan_to_num(bperp * signs).astype(np.float32)
    # Whatever its name says, true means keep.
    file["dropIfgram"] = keep
    if not keep.all():
        names = ", ".join(network.name(pair) for pair in np.flatnonzero(~keep).tolist())
        _warn(f"marked as dropped, for having no data or none at the reference point: {names}")


def _reference(data: xr.Dataset, dims: tuple[Hashable, ...]) -> tuple[int, int] | None:
    if not {"reference_y", "reference_x"} <= set(data.variables):
        return None
    # `where` and `concat` spread the reference point over other dimensions.
    points = (data.variables[f"reference_{axis}"].chunk("auto") for axis in "yx")
    y, x = ((float(point.min()), float(point.max())) for point in points)
    if y[0] != y[1] or x[0] != x[1]:
        _warn("the pairs have no one reference point; set one with MintPy's reference_point.py")
        return None
    try:
        return locate(data, dims, {"y": float(y[0]), "x": float(x[0])})
    except ValueError:
        _warn("the reference point has been cropped away; set one with MintPy's reference_point.py")
        return None


def _radar(data: xr.Dataset) -> dict[str, Any]:
    try:
        unwrapped_with = json.loads(data.attrs["options"])["nlooks"]
    except (KeyError, TypeError, ValueError):
        unwrapped_with = None
    found = {
        "UNIT": "radian",
        "WAVELENGTH": data.attrs.get("wavelength"),
        "NCORRLOOKS": unwrapped_with or data.attrs.get("nlooks"),
        "ALOOKS": data.attrs.get("azimuth_looks"),
        "RLOOKS": data.attrs.get("range_looks"),
    }
    return {key: value for key, value in found.items() if value is not None}


def _position(grid: Grid) -> dict[str, Any]:
    """MintPy's attributes for a map grid, whose first coordinates are those of the corner."""
    t = grid.transform
    if t is None or not grid.crs or t.b or t.d:
        return {}
    unit = "degrees" if grid.is_geographic else "meters"
    attrs: dict[str, Any] = {"X_FIRST": t.c, "Y_FIRST": t.f, "X_STEP": t.a, "Y_STEP": t.e}
    attrs |= {"X_UNIT": unit, "Y_UNIT": unit}
    if code := CRS.from_user_input(grid.crs).to_epsg():
        attrs["EPSG"] = code
        if (hemisphere := {326: "N", 327: "S"}.get(code // 100)) and 1 <= code % 100 <= 60:
            attrs["UTM_ZONE"] = f"{code % 100}{hemisphere}"
    return attrs


def _warn_of_gaps(data: xr.Dataset, attrs: dict[str, Any]) -> None:
    """Say before the work what MintPy would only stumble over after it."""
    remedies = {
        "assign_attrs(wavelength=METRES)": "WAVELENGTH" in attrs,
        "assign_attrs(nlooks=LOOKS)": "NCORRLOOKS" in attrs or {"ALOOKS", "RLOOKS"} <= attrs.keys(),
        "assign(coherence=COHERENCE)": "coherence" in data,
    }
    if missing := [remedy for remedy, present in remedies.items() if not present]:
        _warn(f"MintPy's inversion needs more than this stack has; add {' and '.join(missing)}")


def _warn(message: str) -> None:
    warnings.warn(f"ifgramStack.h5: {message}", stacklevel=3)
