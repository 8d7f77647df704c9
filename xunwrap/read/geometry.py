"""Finding the heights, latitudes, longitudes and look angles that go with interferograms."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xunwrap.data.grid import Grid
from xunwrap.kernels.windows import Window
from xunwrap.plan.source import ReadImage
from xunwrap.read.band import Band, Unreadable
from xunwrap.read.discover import READ_ERRORS, bands_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import mintpy
from xunwrap.read.sources import first_band, placed
from xunwrap.read.warp import onto_grid, overlaps

_LEVELS = 4
"""How many folders above an interferogram are searched.

Four reach the root of an ISCE2 stack. More risk finding the geometry of another project.
"""
_SUBFOLDERS = ("geom_reference", "geom_master", "metadata", "topo", "dates_res*/*/insar")
_LOOK_VECTOR = r"los\.rdr(\.geo)?|.*\.los"


class _Layer(NamedTuple):
    """How to recognise one geometry layer, and to convert it to MintPy's convention."""

    name: str
    """MintPy's name. Its angles are in degrees, of the direction from the ground to the radar.

    Incidence is measured from the vertical, and azimuth anticlockwise from north.
    """
    files: str
    """A regular expression for the file's name in lower case."""
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray
    is_first_band: bool = False


_LAYERS = (
    _Layer("height", r"(hgt|z)\.rdr|.*\.(hgt|dem|dem\.wgs84)"),
    _Layer("height", r"(.*[._])?(dem|hgt|height|elevation)(_clip\w*)?\.(tiff?|grd|img)"),
    _Layer("latitude", r"lat\.rdr|.*\.lat"),
    _Layer("longitude", r"lon\.rdr|.*\.lon"),
    _Layer("incidenceAngle", _LOOK_VECTOR, is_first_band=True),
    _Layer("azimuthAngle", _LOOK_VECTOR),
    # HyP3 gives the look vector's elevation (theta) and its direction anticlockwise from east
    # (phi), in radians. LiCSAR gives its upward component, the cosine of the incidence angle.
    _Layer("incidenceAngle", r".*_lv_theta(_clip\w*)?\.tif", lambda v: 90 - np.degrees(v)),
    _Layer("azimuthAngle", r".*_lv_phi(_clip\w*)?\.tif", lambda v: np.degrees(v) - 90),
    _Layer("incidenceAngle", r".*\.geo\.u\.tif", lambda v: np.degrees(np.arccos(v.clip(-1, 1)))),
)


@dataclass(frozen=True)
class GeometryReader:
    """Reads windows of a geometry layer from `file`, in MintPy's convention."""

    file: File
    read: ReadImage
    convert: Callable[[np.ndarray], np.ndarray]

    def __call__(self, window: Window, /) -> np.ndarray:
        return self.convert(self.read(window))


def geometry_near(source: Path, grid: Grid, but: Path) -> dict[str, GeometryReader]:
    """By MintPy's names, each layer from the file nearest to `source` that fits `grid`.

    The file `but` is ignored.
    """
    catalog = Catalog({})
    found: dict[str, GeometryReader] = {}
    for file in _nearby(source, catalog):
        if Path(file.url).resolve() == but:
            continue
        with suppress(*READ_ERRORS):
            for layer, band in _layers_in(file, catalog, set(found)):
                if read := placed(_resampled_if_needed(grid, band), grid):
                    found.setdefault(layer.name, GeometryReader(file, read, layer.convert))
    return found


def _nearby(source: Path, catalog: Catalog) -> Iterator[File]:
    for folder in source.parents[:_LEVELS]:
        if folder.suffix == ".zip" and folder.is_file():
            with suppress(*READ_ERRORS):
                yield from catalog.expand(folder)
        for place in (folder, *(path for name in _SUBFOLDERS for path in folder.glob(name))):
            yield from catalog.files_in(File(place.as_posix()))


def _layers_in(file: File, catalog: Catalog, known: set[str]) -> Iterator[tuple[_Layer, Band]]:
    if file.name in ("geometryRadar.h5", "geometryGeo.h5"):
        yield from ((_Layer(name, ""), band) for name, band in mintpy.geometry(file).items())
    for layer in _LAYERS:
        if layer.name in known or not re.fullmatch(layer.files, file.name.lower()):
            continue
        for band in bands_of({file: True}, catalog, {"select": file.name})[-1:]:
            chosen = first_band(band) if layer.is_first_band else band
            if chosen and not isinstance(chosen.pixels, Unreadable) and chosen.dtype.kind != "c":
                # A height of 0 is sea level. In the other layers 0 is fill outside the swath.
                fills = [value for value in chosen.nodata if value != 0]
                fills += [-32768.0] if layer.name == "height" else [0.0]
                yield layer, replace(chosen, role="other", nodata=tuple(fills))


def _resampled_if_needed(grid: Grid, band: Band) -> Band:
    """`band`, resampled to `grid` if both are maps that overlap without aligning."""
    differs = band.grid.crs and grid.crs and band.grid.origin_in(grid) is None
    return onto_grid(band, grid) if differs and overlaps(band.grid, grid) else band
