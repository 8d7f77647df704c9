"""Linked phases, one image for each date: dolphin's `linked_phase/`, and MiaplPy's series.

Both hold date × conj(reference), which falls as the range grows, so the phase is negated.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xunwrap.data.dates import IN_A_NAME, parse_date
from xunwrap.read.assemble import layer, shared_layer
from xunwrap.read.band import Band, Pixels, Read, check_count
from xunwrap.read.facts import AWAY
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import dolphin, geotiff, roipac
from xunwrap.read.formats.hdf5 import Hdf5Pixels, holds, open_hdf5
from xunwrap.read.headers import Header
from xunwrap.read.options import Options

FORMAT = "linked"
_DATE = re.compile(rf"{IN_A_NAME}\.slc\.tif")
_COMPRESSED = re.compile(r"compressed_(?:.*_)?(\d{8})\w*_\d{8}\w*_\d{8}\w*\.tif")
_MIAPLPY_NO_COHERENCE = (-1.0, float(np.float32(0.1)))  # never computed, and masked


@dataclass(frozen=True)
class _Conjugate:
    pixels: Pixels

    @contextmanager
    def open(self) -> Iterator[Read]:
        with self.pixels.open() as read:
            yield lambda window: np.conj(read(window))


@dataclass(frozen=True)
class _Ones(_Conjugate):
    """The reference date's own image: 1 where these pixels have data."""

    @contextmanager
    def open(self) -> Iterator[Read]:
        with self.pixels.open() as read:
            yield lambda window: (np.abs(read(window)) > 0).astype(np.complex64)


def open_linked(
    files: dict[File, bool], catalog: Catalog, options: Options
) -> tuple[xr.Dataset, dict[str, Band]] | None:
    """Return the Dataset and a band of each variable.

    Interferograms among the `files` come first.
    """
    is_asked = options.get("input_format") == FORMAT
    if "input_format" in options and not is_asked:
        return None
    if found := in_dolphin(files):
        if is_asked or not any(dolphin.claims(file, catalog, options) for file in files):
            return _of_dolphin(found, catalog, options)
    elif len(files) == 1 and holds(file := next(iter(files)), "temporalCoherence"):
        return _of_miaplpy(file) if holds(file, "phase") else None
    elif is_asked:
        raise ValueError("found no linked_phase/YYYYMMDD.slc.tif, nor MiaplPy's phase_series.h5")
    return None


def in_dolphin(files: dict[File, bool]) -> list[File]:
    """Return the linked phases among the `files`."""
    return [f for f in files if f.parent.name == "linked_phase" and _DATE.fullmatch(f.name)]


def _of_dolphin(
    files: list[File], catalog: Catalog, options: Options
) -> tuple[xr.Dataset, dict[str, Band]]:
    if len(folders := sorted({str(file.parent) for file in files})) > 1:
        raise ValueError(
            f"there are linked phases in {len(folders)} folders, such as {folders[0]} and "
            f"{folders[1]}; bursts are not stitched, so give one of them"
        )
    files = sorted(files, key=lambda file: file.name)
    days, bands = [file.name[:8] for file in files], list[Band]()
    for file in files:
        band = geotiff.bands(file, catalog, options)[0]
        if band.dtype.kind != "c" or (bands and band.grid.origin_in(bands[0].grid) is None):
            raise ValueError(f"{file} is not a complex image on the grid of {files[0]}; remove it")
        bands.append(replace(band, role="wrapped", pixels=_Conjugate(band.pixels)))
    beside = sorted(catalog.files_in(files[0].parent), key=lambda file: file.name)
    references = [match[1] for file in beside if (match := _COMPRESSED.fullmatch(file.name))]
    # A run that starts from compressed SLCs has no file for the date that it refers to.
    if references and references[0] < days[0]:
        days.insert(0, references[0])
        bands.insert(0, replace(bands[0], pixels=_Ones(bands[0].pixels)))
    quality = [f for f in beside if re.fullmatch(r"temporal_coherence.*\.tif", f.name)]
    quality = [file for file in quality if "average" in file.name] or quality
    coherence = None
    if len(quality) == 1:
        coherence = replace(geotiff.bands(quality[0], catalog, options)[0], role="coherence")
    elif "coherence" not in options:
        warning = f"{len(quality)} files of temporal coherence were found, so none is used"
        bands[0] = bands[0].with_warning(warning + "; give one with coherence=")
    return _dataset("interferogram", bands, days, coherence, "dolphin")


def _of_miaplpy(file: File) -> tuple[xr.Dataset, dict[str, Band]]:
    with open_hdf5(file) as root:
        header, phase, quality = (
            Header(file, root.attrs.items()),
            root["phase"],
            "temporalCoherence",
        )
        if "date" not in root or phase.ndim != 3 or phase.shape[:1] != root["date"].shape:
            raise ValueError(f"{file} lacks a date for each image of 'phase'; write it again")
        grid, facts = roipac.grid_of(header, phase.shape[1:]), roipac.facts_of(header)
        band = Band(file, "miaplpy", "wrapped", grid, phase.dtype, Hdf5Pixels(file, "phase"))
        bands = [
            replace(band, pixels=Hdf5Pixels(file, "phase", (i,)), facts=facts, scale=-1.0)
            for i in range(check_count(len(phase)))
        ]
        # The last is that of the full stack, and the first the mean over the ministacks.
        pixels = Hdf5Pixels(file, quality, tuple(n - 1 for n in root[quality].shape[:-2]))
        coherence = replace(band, role="coherence", pixels=pixels, nodata=_MIAPLPY_NO_COHERENCE)
        stack, found = _dataset("phase", bands, root["date"][()].tolist(), coherence, "miaplpy")
        if "bperp" in root:
            stack.coords["bperp"] = "time", root["bperp"][()].astype(float), {"units": "m"}
    stack.attrs.update(facts.metadata)
    if facts.wavelength:
        stack.attrs["wavelength"] = facts.wavelength
    if facts.looks:
        stack.attrs["azimuth_looks"], stack.attrs["range_looks"] = facts.looks
    return stack, found


def _dataset(
    name: str, bands: list[Band], days: list[str], coherence: Band | None, format: str
) -> tuple[xr.Dataset, dict[str, Band]]:
    grid, found = bands[0].grid, {name: bands[0]}
    images = layer(name, bands, grid)
    stack = xr.Dataset(
        {name: (("time", "y", "x"), images.data, images.attrs)},
        {"time": np.array([parse_date(d, str(b)) for d, b in zip(days, bands)], "M8[ns]")},
        {"source_format": format, "sign_convention": AWAY},
    )
    if coherence:
        if coherence.grid.origin_in(grid) is None:
            raise ValueError(f"{coherence} is not on the grid of {bands[0]}; give coherence=")
        found["coherence"] = coherence
        stack["coherence"] = ("y", "x"), shared_layer("coherence", coherence, grid)
    return grid.write_to(stack, ("y", "x")), found
