"""Building the lazy Dataset, with its coordinates and attributes, from an `Inventory`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.data.grid import Grid
from xunwrap.data.schema import VARIABLES
from xunwrap.estimate.coherence import phase_coherence
from xunwrap.kernels.windows import Window, with_margin
from xunwrap.plan.lazy import lazy_images
from xunwrap.plan.source import ReadImage
from xunwrap.read import metadata
from xunwrap.read.agreement import common_value, spread
from xunwrap.read.band import Band
from xunwrap.read.decode import Placed
from xunwrap.read.facts import ASSUMED_WAVELENGTH, AWAY, UNKNOWN_SIGN
from xunwrap.read.inventory import Inventory
from xunwrap.read.masks import CombinedMask, mask_attributes
from xunwrap.read.options import Options

FILLS: dict[str, np.generic] = {
    "interferogram": np.complex64(0),
    "phase": np.float32("nan"),
    "unwrapped_phase": np.float32("nan"),
    "coherence": np.float32("nan"),
    "mask": np.True_,
    "conncomp": np.uint32(0),
}
"""The value of each variable outside the extent of its file. It also gives the dtype."""

_PROCESSORS = {"isce2": "isce"} | {
    name: name for name in ("roipac", "gamma", "snap", "gmtsar", "hyp3", "aria", "nisar")
}
"""MintPy's name for the processor of each format."""
_COHERENCE_WINDOW = 5
"""The side in pixels of the window that estimates a missing coherence.

A smaller one biases low coherence upward, and a larger one blurs it. 5 is a convention.
"""


def assemble(inventory: Inventory, options: Options) -> xr.Dataset:
    name = inventory.signal_name
    signals = [pair.signal for pair in inventory.pairs]
    variables = {name: layer(name, signals, inventory.grid)}
    for key in dict.fromkeys(key for pair in inventory.pairs for key in pair.companions):
        bands = [pair.companions.get(key) for pair in inventory.pairs]
        if key == "coherence" or (all(bands) and name == "unwrapped_phase"):
            variables[key] = layer(key, bands, inventory.grid, signals)
    if any(masks := [pair.masks for pair in inventory.pairs]):
        variables["mask"] = mask_layer(masks, inventory.grid)
    attrs = _attributes(inventory) | mask_attributes(masks, inventory.grid, options)
    stack = xr.Dataset(variables, _pair_coordinates(signals), attrs)
    return inventory.grid.write_to(stack, ("y", "x"))


def layer(
    name: str, bands: Sequence[Band | None], grid: Grid, signals: Sequence[Band] = ()
) -> xr.Variable:
    """Return the lazy (pair, y, x) variable `name`, from one band for each pair.

    Where a pair has no coherence band, its coherence is estimated from its band in `signals`.
    """
    images: list[ReadImage] = [_placed(band, grid, name) for band in bands]
    if name == "coherence":
        images = [
            image
            if band
            else _EstimatedCoherence(_placed(signals[i], grid, "interferogram"), grid.shape)
            for i, (band, image) in enumerate(zip(bands, images))
        ]
    data = lazy_images(images, (len(images), *grid.shape), _fill(name).dtype)
    attrs = {"units": "radian"} if name.endswith("phase") else {}
    if name not in FILLS:
        attrs = dict(VARIABLES[name][1])
    return xr.Variable(("pair", "y", "x"), data, attrs)


def shared_layer(name: str, band: Band, grid: Grid) -> da.Array:
    """Return the lazy (y, x) variable `name`, from one band for all pairs."""
    return lazy_images([_placed(band, grid, name)], grid.shape, _fill(name).dtype)


def mask_layer(masks: Sequence[Sequence[Band]], grid: Grid) -> xr.Variable:
    """Return the lazy (pair, y, x) mask from each pair's mask bands; (y, x) if all pairs
    share them.
    """
    images: list[ReadImage] = [CombinedMask.on(grid, bands) for bands in masks]
    if len(set(map(repr, images))) == 1:
        return xr.Variable(("y", "x"), lazy_images(images[:1], grid.shape, np.dtype(bool)))
    shape = (len(images), *grid.shape)
    return xr.Variable(("pair", "y", "x"), lazy_images(images, shape, np.dtype(bool)))


def _fill(name: str) -> np.generic:
    return FILLS.get(name, FILLS["phase"])


def _placed(band: Band | None, grid: Grid, name: str) -> Placed:
    origin = band and band.grid.origin_in(grid)
    return Placed(band, origin or (0, 0), _fill(name))


@dataclass(frozen=True)
class _EstimatedCoherence:
    """Reads windows of coherence estimated from the phase, for a pair that has no such file."""

    signal: Placed
    shape: tuple[int, int]

    def __call__(self, window: Window) -> np.ndarray:
        outer, inner = with_margin(window, 2 * _COHERENCE_WINDOW, self.shape)
        return phase_coherence(np.sign(self.signal(outer)), _COHERENCE_WINDOW, compensate=True)[
            inner
        ]


def _pair_coordinates(signals: list[Band]) -> dict[str, Any]:
    facts = [band.facts for band in signals]
    coords: dict[str, Any] = {}
    if any(fact.dates for fact in facts):
        days = np.array([fact.dates or (None, None) for fact in facts], "datetime64[ns]")
        coords = {"reference_date": ("pair", days[:, 0]), "secondary_date": ("pair", days[:, 1])}
    if not all(fact.dates for fact in facts) and len(signals) > 1:
        names = [band.name for band in signals]
        if len(set(names)) < len(names):
            names = [f"{band.file.parent.name}/{band.name}" for band in signals]
        coords["source"] = ("pair", np.array(names, object))
    coords["source_file"] = ("pair", np.array([str(band.file) for band in signals], object))
    if any(fact.bperp is not None for fact in facts):
        coords["bperp"] = ("pair", np.array([f.bperp for f in facts], float), {"units": "m"})
    return coords | metadata.track_coordinates([fact.metadata for fact in facts])


def _attributes(inventory: Inventory) -> dict[str, Any]:
    signals = [pair.signal for pair in inventory.pairs]
    facts = [band.facts for band in signals]
    attrs: dict[str, Any] = {
        "source_format": ", ".join(sorted({pair.signal.format for pair in inventory.pairs})),
        "sign_convention": AWAY if all(f.away_is_positive for f in facts) else UNKNOWN_SIGN,
    }
    if wavelength := common_value(signals, "wavelength"):
        attrs["wavelength"] = wavelength
        if any(fact.is_assumed("wavelength") for fact in facts):
            attrs["wavelength_assumed"] = ASSUMED_WAVELENGTH
    elif lengths := spread(signals, "wavelength"):
        attrs["wavelengths"] = f"{lengths} m"
    if nlooks := common_value(signals, "nlooks"):
        attrs["nlooks"] = max(nlooks, 1.0)
    if len(looks := {fact.looks for fact in facts if fact.looks}) == 1:
        attrs["azimuth_looks"], attrs["range_looks"] = looks.pop()
    each = [fact.metadata for fact in facts]
    attrs |= metadata.of_stack(each, inventory.pairs[0].signal.grid, inventory.grid)
    if processor := _PROCESSORS.get(attrs["source_format"]):
        attrs.setdefault("PROCESSOR", processor)
    if inventory.skipped:
        attrs["skipped"] = inventory.skipped
    return attrs
