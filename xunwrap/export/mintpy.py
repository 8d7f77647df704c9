"""MintPy's `ifgramStack.h5`."""

import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xunwrap.data.grid import Grid
from xunwrap.data.schema import plain_attributes
from xunwrap.export import attributes, mintpy_geometry
from xunwrap.export.hdf5 import DeferredErrorFile, chunk_shape, write_hdf5
from xunwrap.export.images import north_up, strips, with_zero_for_no_data
from xunwrap.stack.inputs import stack_layers
from xunwrap.stack.network import Network
from xunwrap.stack.statistics import pair_statistics
from xunwrap.store.commit.file_set import Product
from xunwrap.version import __version__

DATASETS = {
    "unwrapped_phase": ("unwrapPhase", np.float32),
    "coherence": ("coherence", np.float32),
    "conncomp": ("connectComponent", np.int16),
}
"""MintPy's name and type for each variable."""
_MAX_LABEL = np.iinfo(np.int16).max
_RADAR_PROCESSORS = ("isce", "doris", "gamma", "roipac")
"""The values of PROCESSOR that MintPy accepts in radar geometry.

It selects the kind of lookup table for geocoding. That of "isce" is latitude and longitude.
"""
IMAGES = (
    *DATASETS,
    *mintpy_geometry.VARIABLES,
    "reliability",
    "mask",
    "reference_y",
    "reference_x",
)


def products(data: xr.Dataset, path: Path) -> list[Product]:
    """Write the stack, and a geometry file if `path` is named as `smallbaselineApp.py` expects."""
    stack_layers(data)
    data = north_up(data)
    grid, geometry = Grid.of(data, data["unwrapped_phase"]), None
    if path.name == "ifgramStack.h5":
        geometry = mintpy_geometry.GeometryFile(data, path.parent, bool(attributes.position(grid)))
    has_geometry = bool(geometry and geometry.is_written)
    own_table = {"PROCESSOR": "isce"} if has_geometry and not attributes.position(grid) else {}
    attrs = cache(lambda: common_attributes(data, data["unwrapped_phase"]) | own_table)

    def write_stack(stream: DeferredErrorFile) -> None:
        for problem in geometry.problems() if geometry else ():
            _warn(problem)
        _write(data, attrs(), stream)

    writers: dict[Path, Callable[[DeferredErrorFile], None]] = {path: write_stack}
    if geometry and has_geometry:
        writers[geometry.path] = lambda stream: geometry.write(attrs(), stream)
    return [Product([file], partial(write_hdf5, write=w)) for file, w in writers.items()]


def common_attributes(data: xr.Dataset, image: xr.DataArray) -> dict[str, str]:
    """Return the attributes that all MintPy files have: radar parameters, grid and
    reference point.
    """
    place = attributes.position(grid := Grid.of(data, image))
    attrs = {"PLATFORM": "unknown", **attributes.from_headers(data, grid), **attributes.radar(data)}
    if not place and attrs.get("PROCESSOR") not in _RADAR_PROCESSORS:
        attrs["PROCESSOR"] = "isce"
    attrs |= {"LENGTH": grid.shape[0], "WIDTH": grid.shape[1], "xunwrap_version": __version__}
    return {key: str(value) for key, value in plain_attributes(attrs | place).items()}


def _write(data: xr.Dataset, attrs: dict[str, str], stream: DeferredErrorFile) -> None:
    """Write an unwrapped stack strip by strip.

    MintPy needs the earlier date first, so any other pair is reversed: its dates are swapped, and
    its phase and baseline negated. The phase is not referenced here, since MintPy itself subtracts
    the pixel `REF_Y`, `REF_X`, which is the reference point of `close_loops`.
    """
    import h5py

    network, dims, layers = stack_layers(data)
    _warn_of_missing_inputs(data, attrs)
    signs, shape = np.sign(network.second - network.first), tuple(data.sizes[dim] for dim in dims)
    with h5py.File(stream, "w") as file:
        filled = {
            name: _copy(data[name].transpose(..., *dims[1:]), file, stream, shape, signs)
            for name in DATASETS
            if name in layers
        }
        keep = filled["unwrapped_phase"]
        if "REF_Y" in attrs:
            keep = file["unwrapPhase"][:, int(attrs["REF_Y"]), int(attrs["REF_X"])] != 0
        _describe_pairs(file, data, network, signs, keep)
        file.attrs.update(attrs | {"FILE_TYPE": "ifgramStack", "UNIT": "radian"})


def _copy(
    layer: xr.DataArray,
    file: Any,
    stream: DeferredErrorFile,
    shape: tuple[int, ...],
    signs: np.ndarray,
) -> np.ndarray:
    """Write one layer as `shape` (pairs, rows, columns). Return which pairs have a valid pixel.

    `signs` is -1 for each pair whose phase is to be negated. No data becomes 0.
    """
    key, dtype = DATASETS[name := str(layer.name)]
    target = file.create_dataset(key, shape, dtype, chunks=chunk_shape(shape))
    filled, lost = np.zeros(shape[0], bool), 0
    for pair, sign in enumerate(signs):
        row = 0
        for strip in strips(layer, (pair,) if layer.ndim == 3 else ()):
            stream.check()
            valid = np.isfinite(strip)
            if name == "unwrapped_phase":
                strip = with_zero_for_no_data(sign * strip)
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
    """Write dates and baselines, and drop the pairs that are not in `keep` or are rated bad."""
    days = network.dates[np.sort([network.first, network.second], axis=0).T]
    file["date"] = np.array([[re.sub("[-:]", "", str(day)) for day in pair] for pair in days], "S")
    bperp = data["bperp"].values if "bperp" in data.variables else 0
    if "bperp" in data.variables and np.isnan(bperp).any():
        _warn("some pairs have no baseline, and get 0; leave out MintPy's correct_topography")
    if "bperp" not in data.variables:  # MintPy needs the dataset nonetheless.
        file.attrs["bperp_unknown"] = "yes"
    file["bperp"] = np.nan_to_num(bperp * signs).astype(np.float32)
    with dask.config.set(scheduler="synchronous"):
        table = pair_statistics(data)
    bad = keep & (table["verdict"] == "bad").to_numpy()
    # Despite its name, dropIfgram is true for the pairs that are kept.
    file["dropIfgram"] = keep & ~bad
    if bad.any():
        reasons = "; ".join(f"{name}: {reason}" for name, reason in table["reason"][bad].items())
        _warn(f"marked as dropped, since the report rates them bad: {reasons}")
    if not keep.all():
        names = ", ".join(network.name(pair) for pair in np.flatnonzero(~keep).tolist())
        _warn(f"marked as dropped, for having no data or none at the reference point: {names}")


def _warn_of_missing_inputs(data: xr.Dataset, attrs: dict[str, Any]) -> None:
    """Warn if the stack lacks something that MintPy's network inversion needs."""
    remedies = {
        "assign_attrs(wavelength=METRES)": "WAVELENGTH" in attrs,
        "assign_attrs(nlooks=LOOKS)": "NCORRLOOKS" in attrs or {"ALOOKS", "RLOOKS"} <= attrs.keys(),
        "assign(coherence=COHERENCE)": "coherence" in data,
    }
    if missing := [remedy for remedy, present in remedies.items() if not present]:
        _warn(f"MintPy's inversion needs more than this stack has; add {' and '.join(missing)}")


def _warn(message: str) -> None:
    warnings.warn(f"export to MintPy: {message}", stacklevel=3)
