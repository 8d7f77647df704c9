"""The lazy Dataset of an inventory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.chunks.sources import ReadImage, lazy_images
from xunwrap.estimate.coherence import phase_coherence
from xunwrap.io.grid import Grid
from xunwrap.io.read.band import Band, Facts
from xunwrap.io.read.decode import Placed
from xunwrap.io.read.inventory import Inventory
from xunwrap.io.read.names import Role
from xunwrap.kernels.windows import Window, with_margin

FILLS: dict[str, np.generic] = {
    "interferogram": np.complex64(0),
    "phase": np.float32("nan"),
    "unwrapped_phase": np.float32("nan"),
    "coherence": np.float32("nan"),
    "mask": np.True_,
    "conncomp": np.uint32(0),
}
"""For each variable, its type and its value where no file reaches."""

_WINDOW = 5
UNKNOWN_SIGN = "as in the files, which do not state it"
_AWAY = "positive is motion away from the satellite, from reference_date to secondary_date"


def assemble(inventory: Inventory) -> xr.Dataset:
    name = inventory.signal_name
    signals = [pair.signal for pair in inventory.pairs]
    variables = {name: layer(name, signals, inventory.grid)}
    role: Role
    for role in ("coherence", "mask", "conncomp"):
        bands = [pair.companions.get(role) for pair in inventory.pairs]
        if any(bands) and (role != "conncomp" or (all(bands) and name == "unwrapped_phase")):
            variables[role] = layer(role, bands, inventory.grid, signals)
    stack = xr.Dataset(variables, _pair_coordinates(signals), _attributes(inventory))
    return inventory.grid.write_to(stack, ("y", "x"))


def layer(
    name: str, bands: Sequence[Band | None], grid: Grid, signals: Sequence[Band] = ()
) -> xr.Variable:
    """The variable `name` from one band for each pair. One mask for all stays one image."""
    images: list[ReadImage] = [_placed(band, grid, name) for band in bands]
    if name == "coherence":
        images = [
            image if band else _FromPhase(_placed(signals[i], grid, "interferogram"), grid.shape)
            for i, (band, image) in enumerate(zip(bands, images))
        ]
    shape = (len(images), *grid.shape)
    if name == "mask" and len(set(map(repr, images))) == 1:
        images, shape = images[:1], grid.shape  # type: ignore[assignment]
    data = lazy_images(images, shape, FILLS[name].dtype)
    attrs = {"units": "radian"} if name.endswith("phase") else {}
    return xr.Variable(("pair", "y", "x")[-len(shape) :], data, attrs)


def _placed(band: Band | None, grid: Grid, name: str) -> Placed:
    origin = band and band.grid.origin_in(grid)
    return Placed(band, origin or (0, 0), FILLS[name])


@dataclass(frozen=True)
class _FromPhase:
    """Stands in for a missing coherence file."""

    signal: Placed
    shape: tuple[int, int]

    def __call__(self, window: Window) -> np.ndarray:
        outer, inner = with_margin(window, 2 * _WINDOW, self.shape)
        return phase_coherence(np.sign(self.signal(outer)), _WINDOW, compensate=True)[inner]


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
    if any(fact.bperp is not None for fact in facts):
        coords["bperp"] = ("pair", np.array([f.bperp for f in facts], float), {"units": "m"})
    return coords


def _attributes(inventory: Inventory) -> dict[str, Any]:
    facts = [pair.signal.facts for pair in inventory.pairs]
    attrs: dict[str, Any] = {
        "source_format": ", ".join(sorted({pair.signal.format for pair in inventory.pairs})),
        "sign_convention": _AWAY if all(f.away_is_positive for f in facts) else UNKNOWN_SIGN,
    }
    for name in ("wavelength", "nlooks"):
        if (value := _agreed(facts, name)) is not None:
            attrs[name] = value
    if len(looks := {fact.looks for fact in facts if fact.looks}) == 1:
        attrs["azimuth_looks"], attrs["range_looks"] = looks.pop()
    if inventory.skipped:
        attrs["skipped"] = inventory.skipped
    return attrs


def _agreed(facts: list[Facts], name: str) -> float | None:
    """The headers' value, if all that have one agree to a percent."""
    values = [value for fact in facts if (value := getattr(fact, name)) and value > 0]
    if not values or max(values) > 1.01 * min(values):
        return None
    return max(values[0], 1.0) if name == "nlooks" else values[0]
