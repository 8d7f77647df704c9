"""LiCSBAS: `D1_D2/D1_D2.geo.unw.tif` beside `.geo.cc.tif`, as in its folder `GEOC`."""

from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from xunwrap.export.cog import TiffWriter
from xunwrap.export.images import OutputImage, OutputImages, north_up, phase_strips, strips
from xunwrap.export.placement import SourceFile, placed_files, sources_of, warn_if_resized
from xunwrap.read.facts import SENTINEL_1, SPEED_OF_LIGHT, is_same, wavelength_of
from xunwrap.read.files import File
from xunwrap.read.headers import read_words
from xunwrap.store.commit.file_set import Product

IMAGES = ("unwrapped_phase", "coherence", "reference_y", "reference_x")
_PHASE, _COHERENCE = ".geo.unw.tif", ".geo.cc.tif"


def products(data: xr.Dataset, path: Path) -> list[Product]:
    """The coherence is written too, scaled to 0-255, except into the folder it was read from."""
    data = north_up(data)
    if "coherence" in data.data_vars and "unwrapped_phase" in data.data_vars:
        data = data.assign(coherence=data["coherence"].broadcast_like(data["unwrapped_phase"]))
    images = OutputImages.of_result(data)
    if not images.grid.is_geographic:
        raise ValueError(
            f"LiCSBAS needs longitude and latitude, and the result has {images.grid}; reproject "
            "it to EPSG:4326, or choose another format"
        )
    if not all(pair and pair[0] < pair[1] for pair in (i.facts.dates for i in images.each)):
        raise ValueError(
            "LiCSBAS needs each pair's dates, the earlier first; give the dates, or swap them and "
            "negate the phase, or choose 'mintpy', which does so"
        )
    tiffs, sources = TiffWriter(data, images), sources_of(images, path)
    files = placed_files(
        images, sources, path, (".tif", ".tiff"), "{0}/{0}" + _PHASE, _beside_source
    )

    def write(image: OutputImage, source: SourceFile | None, phase: Path, *coherence: Path) -> None:
        warn_if_resized(images, source)
        tiffs.write(image, "unwrapped_phase", phase_strips(images, image), phase, nodata=0)
        for file in coherence:
            rows = strips(images.layers["coherence"], image.index)
            scaled = (np.rint(255 * np.nan_to_num(row).clip(0, 1)).astype("u1") for row in rows)
            tiffs.write(image, "coherence", scaled, file)

    found = []
    for file, image, source in zip(files, images.each, sources):
        paths, is_source_folder = [file], source and source.folder == file.parent
        if "coherence" in images.layers and file.name.endswith(_PHASE) and not is_source_folder:
            paths.append(file.with_name(file.name.removesuffix(_PHASE) + _COHERENCE))
        found.append(Product(paths, partial(write, image, source)))
    is_new_folder = path in files[0].parents and not any(s and s.folder for s in sources)
    return found + (_metadata(images, path / "metadata.txt") if is_new_folder else [])


def _metadata(images: OutputImages, path: Path) -> list[Product]:
    """Return the file with the radar's frequency, without which LiCSBAS assumes Sentinel-1's."""
    wavelength = images.each[0].facts.wavelength
    stated = read_words(File(path.as_posix())).number("radar_freq") if path.is_file() else None
    taken = wavelength_of(stated) or SENTINEL_1.wavelength
    if not (wavelength and taken) or is_same(wavelength, taken):
        return []

    def write(file: Path) -> None:
        file.write_text(f"radar_freq={SPEED_OF_LIGHT / wavelength!r}\n", encoding="ascii")

    return [Product([path], write)]


def _beside_source(image: OutputImage, source: SourceFile, folder: Path) -> Path | None:
    if source.format == "licsbas":
        raise ValueError(
            f"{source.path} is the input, and the one name that LiCSBAS would read there; write "
            "the format 'licsbas' to a new folder, and give that to LiCSBAS02_ml_prep.py"
        )
    return folder / f"{image.name}{_PHASE}" if source.format == "licsar" else None
