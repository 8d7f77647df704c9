"""ARIA's GUNW files, and the folders into which ARIA-tools extracts them.

The reference is the later date. With the dates in that order, the phase grows with range.
"""

import re
from dataclasses import replace

import numpy as np

from xunwrap.data import dates
from xunwrap.data.grid import WGS84, Grid
from xunwrap.read.band import Band
from xunwrap.read.facts import Facts, sensor_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geotiff, snap
from xunwrap.read.formats.hdf5 import Hdf5Pixels, middle_value, open_hdf5
from xunwrap.read.headers import Header, read_xml
from xunwrap.read.metadata import of_track
from xunwrap.read.names import Role
from xunwrap.read.options import Options

_LAYERS: dict[str, Role] = {
    "unwrappedPhase": "unwrapped",
    "coherence": "coherence",
    "unfilteredCoherence": "coherence",
    "connectedComponents": "conncomp",
}
_STACKS: dict[str, Role] = {
    "unwrapStack.vrt": "unwrapped",
    "cohStack.vrt": "coherence",
    "connCompStack.vrt": "conncomp",
}
_GUNW = re.compile(r"S1-GUNW.*-(\d{8}_\d{8})-.*\.nc")
_TRACK = re.compile(r"S1-GUNW-([AD])-([RL])-.*-\d{8}_\d{8}-(\d{6})-")
"""The orbit's direction, the side to which the radar looks, and the time of day."""


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    is_layer = file.parent.name in _LAYERS and re.fullmatch(r"\d{8}_\d{8}(\.vrt)?", file.name)
    return bool(is_layer or file.name in _STACKS or _GUNW.fullmatch(file.name))


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    if file.suffix == ".nc":
        return _product(file)
    if file.name in _STACKS:
        each = zip(geotiff.raster_bands(file, catalog), _stack_facts(file))
        return [_as_aria(band, _STACKS[file.name], facts) for band, facts in each]
    if not file.suffix and catalog.beside(file, f"{file.name}.vrt"):
        return []
    band = (geotiff if file.suffix else snap).bands(file, catalog, options)[-1]
    stack = catalog.above(file, "stack/unwrapStack.vrt", 2)
    known = {facts.dates: facts for facts in catalog.parsed(stack, _stack_facts)} if stack else {}
    # ARIA-tools makes the same folders from NISAR's products, which lie on a projected grid.
    usual = sensor_of(None) if band.grid.is_geographic else Facts(away_is_positive=True)
    facts = known.get(dates.pair_in(file.name), usual)
    return [_as_aria(band, _LAYERS.get(file.parent.name), facts)]


def _as_aria(band: Band, role: Role | None, facts: Facts) -> Band:
    return replace(band, format="aria", role=role, facts=facts, nodata=(*band.nodata, 0.0))


def _stack_facts(file: File) -> list[Facts]:
    """Return the metadata of each band of one of ARIA-tools' stack VRTs."""
    found = []
    for band in read_xml(file).iter("VRTRasterBand"):
        header = Header(file, ((item.get("key", ""), item.text or "") for item in band.iter("MDI")))
        facts = sensor_of(header.number("Wavelength (m)"))
        pair, bperp = dates.pair_in(header.text("Dates")), header.number("perpendicularBaseline")
        clock = header.text("UTCTime (HH:MM:SS.ss)")
        metadata = {**facts.metadata, **of_track(header.text("orbitDirection"), clock)}
        found.append(replace(facts, dates=pair, bperp=bperp, metadata=metadata).read_from(file))
    return found


def _product(file: File) -> list[Band]:
    """Return the bands of a GUNW NetCDF file."""
    with open_hdf5(file) as root:
        data = root["science/grids/data"]
        grid = Grid.from_centres(data["latitude"][()], data["longitude"][()], WGS84)
        name = _GUNW.fullmatch(file.name)
        geometry = root.get("science/grids/imagingGeometry", {})
        track, metadata = _TRACK.match(file.name), {}
        if track:
            # The azimuth points from the ground to the radar, anticlockwise from east.
            azimuth = middle_value(geometry.get("azimuthAngle"))
            heading = None if azimuth is None else (180 if track[2] == "R" else 0) - azimuth
            metadata = of_track(track[1], track[3], heading)
        sensor = sensor_of(middle_value(root.get("science/radarMetaData/wavelength")) or None)
        facts = replace(
            sensor,
            dates=dates.pair_in(name[1] if name else file.name),
            bperp=middle_value(geometry.get("perpendicularBaseline")),
            metadata={**sensor.metadata, **metadata},
        )
        found = []
        # The coherence of the unfiltered phase comes later in _LAYERS, so it is preferred.
        for role, key in {role: key for key, role in _LAYERS.items() if key in data}.items():
            layer = data[key]
            if layer.shape != grid.shape:
                raise ValueError(f"{key} has the shape {layer.shape}, not that of its coordinates")
            fill = float(np.ravel(layer.attrs.get("_FillValue", 0))[0])
            pixels = Hdf5Pixels(file, layer.name)
            found.append(Band(file, "aria", role, grid, layer.dtype, pixels, key, facts, (fill, 0)))
    return found
