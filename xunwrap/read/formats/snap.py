"""SNAP's BEAM-DIMAP products, and any other raster with an ENVI header."""

import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from xunwrap.data import dates
from xunwrap.data.grid import Grid
from xunwrap.data.text import MAX_BYTES
from xunwrap.read.band import Band, check_count
from xunwrap.read.facts import Facts, facts_in_tags, wavelength_of, with_exported
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import geotiff
from xunwrap.read.formats.multiband import with_roles
from xunwrap.read.formats.raw import INTERLEAVES, RawLayout
from xunwrap.read.headers import Header, read_words, read_xml
from xunwrap.read.metadata import metadata_of
from xunwrap.read.names import role_of
from xunwrap.read.options import Options

_TYPES = {
    "1": "u1",
    "2": "i2",
    "3": "i4",
    "4": "f4",
    "5": "f8",
    "6": "c8",
    "9": "c16",
    "12": "u2",
    "13": "u4",
}
SNAPHU_SUFFIX = ".snaphu.img"
"""The ending of the files that SNAP's Snaphu Export writes."""
_GEOREFERENCING = ("map info", "projection info", "coordinate system string")


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return file.suffix == ".dim" or _header_file(file, catalog) is not None


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    if file.suffix == ".dim":
        folder = file.parent / f"{file.stem}.data"
        if not any(image.suffix == ".img" for image in catalog.files_in(folder)):
            raise ValueError(f"{file} has no images: its folder {folder.name} is missing or empty")
        return []
    header = read_header(_header_file(file, catalog) or file.parent / f"{file.stem}.hdr")
    shape = header.whole("lines"), int(options.get("width") or header.whole("samples"))
    dtype = stored_type(header)
    # Snaphu Export writes in the machine's byte order, whatever its headers say.
    if file.name.endswith(SNAPHU_SUFFIX) and not file.name.startswith("Unw"):
        dtype = dtype.newbyteorder("<")
    layout = RawLayout(
        _grid(header, shape),
        dtype,
        check_count(header.whole("bands", default=1)),
        header.choice("interleave", INTERLEAVES, "bsq"),
        header.whole("header offset", default=0),
    )
    found = [layout.band(file, options, index, format="snap") for index in range(layout.count)]
    if layout.count > 1:
        found = [_named(band, index, header) for index, band in enumerate(found)]
    fill = header.number("data ignore value")
    found = [replace(band, nodata=() if fill is None else (fill,)) for band in found]
    found = [_from_snap(band, catalog) for band in with_roles(found, options)]
    if "xunwrap_version" in header:
        found = [replace(b, facts=with_exported(b.facts, facts_in_tags(header))) for b in found]
    return [replace(band, facts=band.facts.read_from(header.source, "grid")) for band in found]


def _header_file(file: File, catalog: Catalog) -> File | None:
    return catalog.beside(file, f"{file.name}.hdr") or catalog.beside(file, f"{file.stem}.hdr")


def stored_type(header: Header) -> np.dtype:
    order = header.choice("byte order", {"0": "<", "1": ">"}, "0")
    return np.dtype(order + header.choice("data type", _TYPES))


def read_header(file: File) -> Header:
    """Parse an ENVI header: lines of `key = value`, where a value in braces may span lines."""
    entries, rest = [], iter(file.text().split("\n"))
    for line in rest:
        key, _, value = line.partition("=")
        parts = [value]
        while "{" in value and "}" not in parts[-1] and (more := next(rest, None)) is not None:
            parts.append(more)
        entries.append((key, " ".join(parts).strip(" \t{}")))
    return Header(file, entries)


def _grid(header: Header, shape: tuple[int, int]) -> Grid:
    """Return the grid of an ENVI header.

    GDAL knows ENVI's many projections, but refuses untidy headers. So it is given a minimal copy of
    the header, with a dummy image.
    """
    grid = Grid(shape)
    if "map info" not in header:
        return grid
    lines = ["ENVI", "samples = 2", "lines = 1", "bands = 1", "data type = 1"]
    lines += [f"{key} = {{{header.text(key)}}}" for key in _GEOREFERENCING if key in header]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "map.hdr").write_text("\n".join(lines) + "\n", encoding="utf-8")
        Path(folder, "map.img").write_bytes(bytes(2))
        with geotiff.open_raster(File(Path(folder, "map.img").as_posix()), "ENVI") as raster:
            return replace(geotiff.grid_of(raster), shape=shape)


def _named(band: Band, index: int, header: Header) -> Band:
    names = header.text("band names").split(",")
    name = names[index].strip() if index < len(names) else ""
    if not name or re.fullmatch(r"band \d+", name.lower()):
        return replace(band, label=f"band {index + 1}")
    return replace(band, label=name, role=role_of(name) or band.role)


@dataclass(frozen=True)
class _Product:
    facts: Facts
    baselines: dict[dates.Dates, float]


def _from_snap(band: Band, catalog: Catalog) -> Band:
    """Return `band` with SNAP's metadata; as plain ENVI if neither its folder nor name is
    SNAP's.
    """
    folder = band.file.parent
    dim = catalog.beside(folder, f"{folder.stem}.dim") if folder.suffix == ".data" else None
    if dim is None and not re.search(r"_\d\d[a-z]{3}\d{4}", band.file.name.lower()):
        return replace(band, format="envi")
    product = catalog.parsed(dim, _read_dim) if dim else _Product(Facts(), {})
    if not dim and (conf := catalog.beside(band.file, "snaphu.conf")):
        product = catalog.parsed(conf, _read_conf)
    pair = dates.pair_in(band.file.name)
    bperp = product.baselines.get(pair) if pair else None
    facts = replace(product.facts, away_is_positive=True).with_read("bperp", (bperp, dim))
    return replace(band, facts=facts, nodata=(*band.nodata, 0.0))


def _read_conf(file: File) -> _Product:
    """Return the wavelength and looks in `snaphu.conf`.

    SNAP's NCORRLOOKS is a constant, so is ignored.
    """
    header = read_words(file)
    looks = header.looks("NLOOKSAZ", "NLOOKSRANGE")
    # In some locales SNAP writes LAMBDA with a decimal comma.
    text = header.text("LAMBDA").replace(",", ".")
    wavelength = Header(file, [("LAMBDA", text)]).number("LAMBDA")
    return _Product(Facts(wavelength=wavelength, looks=looks).read_from(file), {})


def _read_dim(file: File) -> _Product:
    """Return the metadata and each pair's bperp, from the abstracted metadata of a `.dim` file."""
    elements = read_xml(file, MAX_BYTES).iter("MDElem")
    root = next((e for e in elements if e.get("name") == "Abstracted_Metadata"), Element("none"))
    header = _attributes(file, root)
    megahertz = header.number("radar_frequency") or 0
    looks = header.looks("azimuth_looks", "range_looks")
    facts = Facts(
        wavelength=wavelength_of(megahertz * 1e6), looks=looks, metadata=metadata_of(header, "snap")
    )
    baselines = {}
    for first in root.findall("MDElem[@name='Baselines']/MDElem"):
        for second in first.findall("MDElem"):
            pair = dates.pair_in(f"{first.get('name')} {second.get('name')}")
            if pair and (value := _attributes(file, second).number("Perp Baseline")) is not None:
                baselines[pair] = value
    return _Product(facts.read_from(file), baselines)


def _attributes(file: File, element: Element) -> Header:
    return Header(file, ((e.get("name", ""), e.text or "") for e in element.findall("MDATTR")))
