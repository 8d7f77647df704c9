"""NISAR's RIFG, RUNW and GUNW products."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from xunwrap.data import dates
from xunwrap.data.grid import Grid
from xunwrap.read.band import Band, Read
from xunwrap.read.facts import Facts, wavelength_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats.hdf5 import Hdf5Pixels, holds, middle_value, open_hdf5
from xunwrap.read.metadata import of_track
from xunwrap.read.names import Role
from xunwrap.read.options import Options

_PRODUCTS = [
    f"science/{radar}/{product}"
    for radar in ("LSAR", "SSAR")
    for product in ("RIFG/swaths", "RUNW/swaths", "GUNW/grids")
]
_GROUPS = ("interferogram", "wrappedInterferogram", "unwrappedInterferogram")
_IDENTIFICATION = (
    "referenceZeroDopplerStartTime",
    "referenceZeroDopplerEndTime",
    "secondaryZeroDopplerStartTime",
    "orbitPassDirection",
)
_POLARIZATIONS = ("HH", "VV", "HV", "VH")
_ROLES: dict[str, Role] = {
    "wrappedInterferogram": "wrapped",
    "unwrappedPhase": "unwrapped",
    "coherenceMagnitude": "coherence",
    "connectedComponents": "conncomp",
}


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return holds(file, *_PRODUCTS)


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    with open_hdf5(file) as root:
        product = root[next((name for name in _PRODUCTS if name in root), _PRODUCTS[0])]
        wanted = options.get("select", "").lower()
        band = "frequencyB" if "frequencyb" in wanted else "frequencyA"
        frequency = product.get(band, {})
        facts = _facts(product, band)
        found = []
        for group in (frequency[name] for name in _GROUPS if name in frequency):
            present = [name for name in _POLARIZATIONS if name in group]
            own = replace(facts, looks=_looks(product, group.name.rpartition("/")[2], band))
            for polarization in present if wanted.replace("frequencyb", "") else present[:1]:
                found += _bands(file, group[polarization], own)
    if not found:
        raise ValueError(f"{file} has no interferogram under {band}")
    return found


def _bands(file: File, layers: Any, facts: Facts) -> list[Band]:
    prefix = " ".join(layers.name.split("/")[-3:]).removeprefix("frequencyA ")
    found = []
    for name, role in _ROLES.items():
        if name in layers:
            dataset = layers[name]
            fill = np.ravel(dataset.attrs.get("_FillValue", np.nan))[0].real
            found.append(
                Band(
                    file,
                    "nisar",
                    role,
                    _grid(layers, dataset.shape),
                    dataset.dtype,
                    Hdf5Pixels(file, dataset.name),
                    label=f"{prefix} {name}",
                    facts=facts,
                    nodata=(float(fill),),
                    zero_is_data=True,
                    radar_axes=_radar_axes(layers),
                )
            )
    mask = layers.parent.get("mask")
    if found and mask is not None and mask.shape == found[0].grid.shape:
        found.append(_mask(file, mask, found[0], f"{prefix} mask"))
    return found


def _mask(file: File, dataset: Any, layer: Band, label: str) -> Band:
    """Return the mask band, in either of NISAR's encodings.

    Early products have bit flags: 1 is shadow, 2 layover and 4 water. For later ones see
    `_ValidLand`.
    """
    pixels = Hdf5Pixels(file, dataset.name)
    band = Band(file, "nisar", "mask", layer.grid, dataset.dtype, pixels, label, layer.facts)
    description = str(dataset.attrs.get("description", "")).lower()
    if "layover" in description and "swath" not in description:
        return replace(band, inverted=True)
    return replace(band, pixels=_ValidLand(pixels))


def _grid(layers: Any, shape: tuple[int, ...]) -> Grid:
    if len(shape) != 2:
        raise ValueError(f"{layers.name} has a layer of the shape {shape}, which is not an image")
    grid = Grid((shape[0], shape[1]))
    group = next((g for g in (layers, layers.parent) if "xCoordinates" in g), None)
    if group is None:
        return grid
    y, x = group["yCoordinates"], group["xCoordinates"]
    if y.shape + x.shape != shape:
        raise ValueError(f"the coordinates of {layers.name} do not fit its shape {shape}")
    return Grid.from_centres(y[()], x[()], f"EPSG:{int(group['projection'][()])}")


def _facts(product: Any, band: str) -> Facts:
    identification = product.parent.parent.get("identification", {})
    first, last, second, direction = (
        np.ravel(identification[key][()]).astype(str)[0] if key in identification else ""
        for key in _IDENTIFICATION
    )
    hertz = product.get(f"{band}/centerFrequency")
    grids = (product.parent.get(f"metadata/{name}") for name in ("radarGrid", "geolocationGrid"))
    cubes: Any = next((group for group in grids if group is not None), {})
    east, north = (middle_value(cubes.get(f"alongTrackUnitVector{axis}")) for axis in "XY")
    heading = None if east is None or north is None else math.degrees(math.atan2(east, north))
    clock = ""
    with suppress(ValueError):
        start, end = datetime.fromisoformat(first), datetime.fromisoformat(last or first)
        clock = (start + (end - start) / 2).time().isoformat()
    return Facts(
        dates=dates.pair_in(f"{first} {second}"),
        bperp=middle_value(cubes.get("perpendicularBaseline")),
        wavelength=None if hertz is None else wavelength_of(float(hertz[()])),
        away_is_positive=True,
        metadata={"PLATFORM": "NISAR", **of_track(direction, clock, heading)},
    )


def _radar_axes(layers: Any) -> tuple[tuple[float, float], ...]:
    """Return `Band.radar_axes`. The times count from midnight of the reference date."""
    names = ("zeroDopplerTime", "slantRange")
    for group in (layers, layers.parent):
        if any(name in group for name in names):
            axes: Any = (group[name][:2] if name in group else () for name in names)
            return tuple(
                (a[0], a[1] - a[0]) if len(a) == 2 and a[0] != a[1] else (0, 1) for a in axes
            )
    return ()


def _looks(product: Any, group: str, band: str) -> tuple[int, int] | None:
    found = product.parent.get(f"metadata/processingInformation/parameters/{group}/{band}", {})
    azimuth, range_ = (
        middle_value(found.get(f"numberOf{way}Looks")) for way in ("Azimuth", "Range")
    )
    return (round(azimuth), round(range_)) if azimuth and range_ else None


@dataclass(frozen=True)
class _ValidLand:
    """The `Pixels` of NISAR's mask as bool: True on land that both acquisitions cover.

    The low byte is a decimal code. Its hundreds digit is 1 on water. Its tens and units digits are
    the subswath in each acquisition, or 0 for an invalid sample.
    """

    codes: Hdf5Pixels

    @contextmanager
    def open(self) -> Iterator[Read]:
        def read(window: tuple[slice, slice]) -> np.ndarray:
            code = read_codes(window).astype(np.uint8)
            return (code < 100) & (code >= 10) & (code % 10 != 0)

        with self.codes.open() as read_codes:
            yield read
