"""Finding the heights, latitudes, longitudes and look angles that go with interferograms."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xunwrap.data.grid import Grid
from xunwrap.data.schema import image_dims, main_image
from xunwrap.kernels.windows import Window
from xunwrap.plan.lazy import lazy_images
from xunwrap.plan.source import ReadImage
from xunwrap.read.band import Band, Unreadable
from xunwrap.read.discover import READ_ERRORS, bands_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import mintpy
from xunwrap.read.options import Options, Paths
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


def _from_elevation(radians: np.ndarray) -> np.ndarray:
    return 90 - np.degrees(radians)


def _from_east(radians: np.ndarray) -> np.ndarray:
    return np.degrees(radians) - 90


def _from_cosine(upward: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(upward.clip(-1, 1)))


_LAYERS = (
    _Layer("height", r"(hgt|z)\.rdr|.*\.(hgt|dem|dem\.wgs84)"),
    _Layer("height", r"(.*[._])?(dem|hgt|height|elevation)(_clip\w*)?\.(tiff?|grd|img)"),
    _Layer("latitude", r"lat\.rdr|.*\.lat"),
    _Layer("longitude", r"lon\.rdr|.*\.lon"),
    _Layer("incidenceAngle", _LOOK_VECTOR, is_first_band=True),
    _Layer("azimuthAngle", _LOOK_VECTOR),
    # HyP3 gives the look vector's elevation (theta) and its direction anticlockwise from east
    # (phi), in radians. LiCSAR gives its upward component, the cosine of the incidence angle.
    _Layer("incidenceAngle", r".*_lv_theta(_clip\w*)?\.tif", _from_elevation),
    _Layer("azimuthAngle", r".*_lv_phi(_clip\w*)?\.tif", _from_east),
    _Layer("incidenceAngle", r".*\.geo\.u\.tif", _from_cosine),
)
_ANY_LAYER = re.compile("|".join([r"geometry(radar|geo)\.h5", *(own.files for own in _LAYERS)]))
_TERRAIN = {
    "height": ("height", "m"),
    "incidence": ("incidenceAngle", "degree"),
    "slant_range": ("slantRangeDistance", "m"),
}
"""MintPy's name and the units of each variable."""
EARTH_RADIUS = 6_371_000.0
"""The mean radius in metres. A local one would change the slant range by under 0.1%."""


@dataclass(frozen=True)
class GeometryReader:
    """Reads windows of a geometry layer from `file`, in MintPy's convention."""

    file: File
    read: ReadImage
    convert: Callable[[np.ndarray], np.ndarray]

    def __call__(self, window: Window, /) -> np.ndarray:
        return self.convert(self.read(window)).astype(np.float32, copy=False)


def geometry_near(
    source: Path, grid: Grid, catalog: Catalog, but: Path | None = None
) -> dict[str, GeometryReader]:
    """Find each layer in the file nearest to `source` that fits `grid`, under MintPy's names.

    The file `but` is ignored. One that cannot be read is recorded in `catalog.passed_over`.
    """
    found: dict[str, GeometryReader] = {}
    for file in _nearby(source, catalog):
        if not _ANY_LAYER.fullmatch(file.name.lower()) or Path(file.url).resolve() == but:
            continue
        try:
            for layer, band in _layers_in(file, catalog, set(found)):
                if read := placed(_resampled_if_needed(grid, band), grid):
                    found.setdefault(layer.name, GeometryReader(file, read, layer.convert))
        except READ_ERRORS as error:
            catalog.pass_over(file, error)
    return found


def with_terrain(
    stack: xr.Dataset, grid: Grid, source: File | None, catalog: Catalog, options: Options
) -> xr.Dataset:
    """Return `stack` with the `height`, `incidence` and `slant_range` that are given, or
    near `source`.
    """
    given: dict[str, Any] = {name: options[name] for name in _TERRAIN if name in options}  # type: ignore[literal-required]
    own = Catalog({})  # The folders above the input are no part of it.
    near = geometry_near(Path(source.url), grid, own) if source and source.is_local else {}
    if not given.keys() >= {"height", "incidence"}:
        catalog.passed_over |= own.passed_over
    readers: dict[str, Any] = {n: near[key] for n, (key, _) in _TERRAIN.items() if key in near}
    stack = stack.drop_vars(list(given), errors="ignore")
    for name, value in given.items():
        readers.pop(name, None)
        if isinstance(value, Real) and value is not False:
            stack.attrs[name] = float(value)
        elif value is not False:
            readers[name] = _given(name, value, grid, catalog)
    if "incidence" in readers and "slant_range" not in {*readers, *given, *stack.variables}:
        with suppress(KeyError, ValueError):
            radius = float(stack.attrs.get("EARTH_RADIUS", EARTH_RADIUS))
            convert = partial(slant_range, radius, float(stack.attrs["HEIGHT"]))
            readers["slant_range"] = GeometryReader(
                readers["incidence"].file, readers["incidence"], convert
            )
    dims = image_dims(main_image(stack))
    for name, read in readers.items():
        values = lazy_images([read], grid.shape, np.dtype("f4"))
        stack[name] = dims, values, {"units": _TERRAIN[name][1], "source": read.file.name}
    return stack


def slant_range(radius: float, altitude: float, incidence: np.ndarray) -> np.ndarray:
    """Return the slant range in metres over a spherical Earth: √((R + H)² − R² sin² θ) − R cos θ.

    R is the Earth's `radius` and H the satellite's `altitude`, in metres. θ is the `incidence`
    angle at the ground, in degrees.
    """
    angle = np.radians(incidence, dtype=float)
    root = np.sqrt((radius + altitude) ** 2 - (radius * np.sin(angle)) ** 2)
    return root - radius * np.cos(angle)


def _given(name: str, paths: Paths, grid: Grid, catalog: Catalog) -> GeometryReader:
    """A file whose name is of a known kind is read as that, and any other as it is."""
    if len(files := catalog.expand(paths)) != 1:
        raise ValueError(f"{name}= must name one file, not {len(files)}")
    (file,) = files
    known = [both for both in _layers_in(file, catalog, set()) if both[0].name == _TERRAIN[name][0]]
    plain = (replace(band, role="other") for band in bands_of(files, catalog, {}))
    for layer, band in known or [(_Layer(name, ""), band) for band in plain]:
        band.read([])
        if read := placed(_resampled_if_needed(grid, band), grid):
            return GeometryReader(file, read, layer.convert)
    raise ValueError(f"{name}={file} holds no image that covers the stack ({grid})")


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
            if isinstance(band.pixels, Unreadable):
                raise ValueError(band.pixels.cause)
            chosen = first_band(band) if layer.is_first_band else band
            if chosen and chosen.dtype.kind != "c":
                # A height of 0 is sea level. In the other layers 0 is fill outside the swath.
                fills = [value for value in chosen.nodata if value != 0]
                fills += [-32768.0] if layer.name == "height" else [0.0]
                yield layer, replace(chosen, role="other", nodata=tuple(fills))


def _resampled_if_needed(grid: Grid, band: Band) -> Band:
    """Return `band`, resampled to `grid` if both are maps that overlap without aligning."""
    differs = band.grid.crs and grid.crs and band.grid.origin_in(grid) is None
    return onto_grid(band, grid) if differs and overlaps(band.grid, grid) else band
