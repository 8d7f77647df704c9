"""MintPy's `geometryGeo.h5` or `geometryRadar.h5`, which `smallbaselineApp.py` needs."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.export.hdf5 import DeferredErrorFile
from xunwrap.export.images import OutputImages, read_window, row_windows
from xunwrap.export.placement import source_paths
from xunwrap.kernels.windows import Window
from xunwrap.plan.source import ReadImage
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats.hdf5 import open_hdf5
from xunwrap.read.geometry import EARTH_RADIUS, GeometryReader, geometry_near, slant_range
from xunwrap.read.identify import passed_over
from xunwrap.read.metadata import at_centre

VARIABLES = {
    "height": "height",
    "latitude": "latitude",
    "longitude": "longitude",
    "incidence": "incidenceAngle",
    "slant_range": "slantRangeDistance",
}
"""MintPy's name for each variable that a user may assign."""

_SENTINEL_1_ALTITUDE = 693_000.0
"""The nominal altitude in metres, used if the headers give no HEIGHT."""
_RANGE_ATTRIBUTES = {"STARTING_RANGE", "RANGE_PIXEL_SIZE", "HEIGHT"}
"""The attributes from which MintPy itself computes the incidence angle and the slant range."""


class GeometryFile:
    """The geometry file in `folder`. Its layers come from `data`, or from files near the input."""

    def __init__(self, data: xr.Dataset, folder: Path, is_map: bool) -> None:
        images = OutputImages.of(data)
        self.path = folder / ("geometryGeo.h5" if is_map else "geometryRadar.h5")
        self._grid, self._attrs, self._is_map = images.grid, data.attrs, is_map
        self._centre: float | None = None
        self._is_altitude_assumed = False
        self._foreign, catalog = self._foreign_attributes(), Catalog({})
        layers: dict[str, ReadImage] = {}
        if self._foreign is None and (source := source_paths(images)[0]):
            layers |= geometry_near(source, images.grid, catalog, but=self.path)
        self._unread = passed_over(catalog)
        for name, key in VARIABLES.items():
            if name in data.variables and set(data[name].dims) <= set(images.dims):
                sizes = dict(zip(images.dims, images.grid.shape))
                layers[key] = partial(read_window, data.variables[name].set_dims(sizes), ())
        if is_map:
            layers = {k: v for k, v in layers.items() if k not in ("latitude", "longitude")}
        self._layers = self._with_viewing_geometry(layers)
        needed = ("height",) if is_map else ("height", "latitude", "longitude")
        self._missing = [name for name in needed if name not in layers]

    @property
    def is_written(self) -> bool:
        """Return False if a required layer is missing, or another program's geometry file
        is there.
        """
        return self._foreign is None and not self._missing

    def problems(self) -> list[str]:
        """Return warnings about what would stop `smallbaselineApp.py`, or mislead it."""
        assumed = (
            f"no header gives the orbit's height, so the slant range in {self.path.name} is for "
            f"Sentinel-1's nominal {_SENTINEL_1_ALTITUDE / 1e3:g} km; to state it, set the "
            "attribute HEIGHT in metres, or add the variable slant_range"
        )
        doubts = [assumed] * (self.is_written and self._is_altitude_assumed)
        return [*self._unread, *self._gaps(), *doubts]

    def _gaps(self) -> list[str]:
        name = self.path.name
        if self._foreign is not None:
            size = tuple(str(self._foreign.get(key)) for key in ("LENGTH", "WIDTH"))
            fits = size == tuple(map(str, self._grid.shape))
            return [] if fits else [f"the {name} beside it is of another size, and was left alone"]
        if self._missing:
            return [
                f"smallbaselineApp.py also needs {name}, and no {' or '.join(self._missing)} was "
                "found near the input; name the geometry in MintPy's template (mintpy.load.demFile "
                "and the like), or add variables of those names to the result"
            ]
        if self._centre is not None and "incidenceAngle" in self._layers:
            return [
                f"the headers give only the incidence at the frame's centre, {self._centre:g} "
                f"degrees, which {name} gets for every pixel; give incidence= to open_stack"
            ]
        if "incidenceAngle" in self._layers or self._attrs.keys() >= _RANGE_ATTRIBUTES:
            return []
        return [
            f"{name} lacks the incidence and the slant range; set mintpy.topographicResidual = no, "
            "or add the variables incidence and slant_range to the result"
        ]

    def write(self, attrs: Mapping[str, Any], stream: DeferredErrorFile) -> None:
        import h5py

        with h5py.File(stream, "w") as file:
            for name, read in self._layers.items():
                target = file.create_dataset(name, self._grid.shape, "f4", chunks=True)
                for place in row_windows(self._grid.shape):
                    stream.check()
                    target[place] = read(place)
                if isinstance(read, GeometryReader):
                    target.attrs["source_file"] = ascii(str(read.file))[1:-1]
            file.attrs.update({**attrs, "FILE_TYPE": "geometry", "UNIT": "m"})

    def _foreign_attributes(self) -> dict[str, Any] | None:
        """Return the attributes of an existing file that xunwrap did not write, or else `None`."""
        if not self.path.exists():
            return None
        with suppress(OSError), open_hdf5(File(self.path.as_posix())) as root:
            return None if "xunwrap_version" in root.attrs else dict(root.attrs)
        return {}

    def _with_viewing_geometry(self, layers: dict[str, ReadImage]) -> dict[str, ReadImage]:
        """Return `layers` with both incidence angle and slant range, or neither, as
        MintPy requires.

        A missing incidence is taken as constant from the headers, unless MintPy can compute it. A
        missing slant range is computed from the incidence, or else taken as constant too.
        """
        incidence, distance = (
            layers.pop(k, None) for k in ("incidenceAngle", "slantRangeDistance")
        )
        if not incidence and (self._is_map or not self._attrs.keys() >= _RANGE_ATTRIBUTES):
            given = self._number("incidence")
            self._centre = None if given else at_centre(self._attrs, "incidence")
            if angle := given or self._centre:
                incidence = partial(_filled, angle)
        is_sentinel = str(self._attrs.get("PLATFORM")).lower().startswith(("sen", "s1"))
        altitude = self._number("HEIGHT") or is_sentinel * _SENTINEL_1_ALTITUDE
        if incidence and altitude and not distance:
            radius = self._number("EARTH_RADIUS") or EARTH_RADIUS
            distance = partial(_slant_range, incidence, radius, altitude)
            self._is_altitude_assumed = not self._number("HEIGHT")
        distance = distance or self._constant("SLANT_RANGE_DISTANCE")
        if incidence and distance:
            return layers | {"incidenceAngle": incidence, "slantRangeDistance": distance}
        return layers

    def _number(self, key: str) -> float | None:
        with suppress(KeyError, TypeError, ValueError):
            return float(self._attrs[key])
        return None

    def _constant(self, *keys: str) -> ReadImage | None:
        value = next(filter(None, map(self._number, keys)), None)
        return None if value is None else partial(_filled, value)


def _filled(value: float, place: Window) -> np.ndarray:
    return np.full([span.stop - span.start for span in place], value)


def _slant_range(incidence: ReadImage, radius: float, altitude: float, place: Window) -> np.ndarray:
    return slant_range(radius, altitude, incidence(place))
