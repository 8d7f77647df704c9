"""dolphin: `unwrapped/D1_D2.unw.tif` and `.unw.conncomp.tif`, beside its `interferograms/`."""

from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from xunwrap.export.cog import TiffWriter
from xunwrap.export.images import OutputImage, OutputImages, label_strips, phase_strips
from xunwrap.export.placement import SourceFile, placed_files, sources_of, warn_if_resized
from xunwrap.store.commit.file_set import Product

IMAGES = ("unwrapped_phase", "conncomp", "reference_y", "reference_x")
_NODATA_LABEL = 65535
"""dolphin's no-data value in its uint16 connected components. In the phase it is 0."""


def products(data: xr.Dataset, path: Path) -> list[Product]:
    images = OutputImages.of_result(data)
    tiffs, sources = TiffWriter(data, images), sources_of(images, path)
    template = "{}.unw.tif" if path.name == "unwrapped" else "unwrapped/{}.unw.tif"
    files = placed_files(images, sources, path, (".tif", ".tiff"), template, _beside_source)

    def write(image: OutputImage, source: SourceFile | None, phase: Path, *labels: Path) -> None:
        warn_if_resized(images, source)
        tiffs.write(image, "unwrapped_phase", phase_strips(images, image), phase, nodata=0)
        for file in labels:
            narrowed = label_strips(images, image, np.dtype("u2"), _NODATA_LABEL - 1)
            rows = zip(narrowed, phase_strips(images, image))
            marked = (
                np.where(phase == 0, np.uint16(_NODATA_LABEL), label) for label, phase in rows
            )
            tiffs.write(image, "conncomp", marked, file, nodata=_NODATA_LABEL)

    stems = ("{}", "{}.conncomp") if "conncomp" in images.layers else ("{}",)
    return [
        Product(
            [file.with_stem(stem.format(file.stem)) for stem in stems],
            partial(write, image, source),
        )
        for file, image, source in zip(files, images.each, sources)
    ]


def _beside_source(image: OutputImage, source: SourceFile, folder: Path) -> Path | None:
    if source.format != "dolphin":
        return None
    return folder.parent / "unwrapped" / f"{source.path.name.partition('.')[0]}.unw.tif"
