"""The `.unw` and `.unw.conncomp` rasters that ISCE2 and ROI_PAC share."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.export import attributes
from xunwrap.export.images import (
    OutputImage,
    OutputImages,
    label_strips,
    north_up,
    row_windows,
    strips,
    with_zero_for_no_data,
)
from xunwrap.export.placement import SourceFile, placed_files, sources_of, warn_if_resized
from xunwrap.export.vrt import NOT_IN_XML, write_vrt
from xunwrap.read.facts import Facts
from xunwrap.read.formats.raw import RawLayout
from xunwrap.read.sources import amplitude_of
from xunwrap.store.commit.file_set import Product

IMAGES = ("unwrapped_phase", "conncomp", "amplitude", "reference_y", "reference_x")


@dataclass(frozen=True)
class Raster:
    """One raw file, as its headers describe it."""

    path: Path
    """Its final path, not the temporary one that it is written to."""
    layout: RawLayout
    facts: Facts
    common: Callable[[], dict[str, Any]]
    """Gives the attributes that all pairs share."""


@dataclass(frozen=True)
class UnwFormat:
    """How one processor names its `.unw` files and writes their headers."""

    processor: str
    dates: str
    """Formats a pair's two dates as its name."""
    template: str
    """Formats a pair's name as the path of its `.unw` in the output."""
    headers: Mapping[str, Callable[[Path, Raster], None]]
    """The header writers, by suffix.

    Beside the input only the first is written, as the processor's own files have the metadata.
    """
    labels: tuple[str, ...] = (".unw.conncomp",)
    """For each file of connected components, what replaces `.unw` in its name."""
    beside: Callable[[OutputImage, SourceFile, Path], Path | None] = lambda *_: None
    """Names the `.unw` in the folder of its source."""
    masked_copy: Callable[[Path], Path | None] = lambda _: None
    """Names a second `.unw`, which has only the labelled pixels."""

    def products(self, data: xr.Dataset, path: Path) -> list[Product]:
        data = north_up(data)
        images = OutputImages.of_result(data, self.dates)
        sources = sources_of(images, path)
        mains = placed_files(images, sources, path, (".unw",), self.template, self.beside)
        if NOT_IN_XML.search(mains[0].name):
            raise ValueError(f"a header cannot hold the name {mains[0].name!r}; choose another")
        common = cache(partial(self._attributes, data, images))
        found = []
        for image, source, main in zip(images.each, sources, mains):
            phase = partial(_phase, images, image, source)
            rasters: dict[Path, Any] = {main: (phase, "<f4", 2)}
            if "conncomp" in images.layers:
                labels = partial(label_strips, images, image, np.dtype("u1"))
                stem, rest = re.split(r"(?i)\.unw(?=(?:\.geo)?$)", main.name)
                for end in self.labels:
                    rasters[main.with_name(f"{stem}{end}{rest}")] = (labels, "u1", 1)
            if copy := self.masked_copy(main):
                rasters[copy] = (partial(phase, labelled_only=True), "<f4", 2)
            own, *others = self.headers
            ends = ("", own, ".vrt", *(() if source and source.folder else others))
            for file, (rows, dtype, count) in rasters.items():
                raster = Raster(
                    file, RawLayout(images.grid, np.dtype(dtype), count), image.facts, common
                )
                paths = [Path(f"{file}{end}") for end in ends]
                found.append(Product(paths, partial(self._write, rows, raster)))
        return found

    def _attributes(self, data: xr.Dataset, images: OutputImages) -> dict[str, Any]:
        found = attributes.position(images.grid) | attributes.from_headers(data, images.grid)
        return found | attributes.radar(data) | {"PROCESSOR": self.processor}

    def _write(
        self, rows: Callable[[], Iterator[np.ndarray]], raster: Raster, file: Path, *headers: Path
    ) -> None:
        with file.open("wb") as stream:
            stream.writelines(strip.tobytes() for strip in rows())
        layout = raster.layout
        for path in headers:
            if path.suffix == ".vrt":
                write_vrt(path, file.name, layout.grid, layout.dtype, count=layout.count)
            else:
                self.headers[path.suffix](path, raster)


def _phase(
    images: OutputImages, image: OutputImage, source: SourceFile | None, labelled_only: bool = False
) -> Iterator[np.ndarray]:
    """Yield strips (rows, 2, columns) of float32: amplitude and phase in radians,
    interleaved by line.

    Both are 0 where there are no data, and with `labelled_only` outside connected components.
    """
    warn_if_resized(images, source)
    layers = images.layers
    labels = labelled_only and "conncomp" in layers and strips(layers["conncomp"], image.index)
    amplitudes = _amplitudes(images, image, source)
    for phase, amplitude in zip(strips(images.main, image.index), amplitudes):
        phase = with_zero_for_no_data(
            np.where(next(labels) > 0, phase, np.nan) if labels else phase
        )
        amplitude = np.abs(amplitude)
        amplitude = np.where(np.isfinite(amplitude) & (amplitude > 0), amplitude, 1)
        yield np.stack([amplitude * (phase != 0), phase], axis=1, dtype="<f4")


def _amplitudes(
    images: OutputImages, image: OutputImage, source: SourceFile | None
) -> Iterator[Any]:
    """Yield amplitudes from the variable `amplitude`, or else from the input file, or else 1."""
    if "amplitude" in images.layers:
        return strips(images.layers["amplitude"], image.index)
    read = amplitude_of(source.band, images.grid) if source and source.band else None
    return (read(window) if read else 1 for window in row_windows(images.grid.shape))
