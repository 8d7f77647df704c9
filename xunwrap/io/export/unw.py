"""The `.unw` and `.unw.conncomp` rasters that ISCE2 and ROI_PAC share."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from xunwrap.io.commit.files import Product
from xunwrap.io.export.images import OutputImage, OutputImages, strips
from xunwrap.io.export.vrt import NOT_IN_XML, write_vrt
from xunwrap.io.read.formats.raw import RawLayout

_ALMOST_ZERO = np.float32(1e-10)
"""Stands for a valid phase of exactly 0, which these formats would take for no-data."""
_MAX_LABEL = 255


@dataclass(frozen=True)
class Flavour:
    """How one processor names its files and describes them."""

    dates: str
    template: str
    header_suffix: str
    write_header: Callable[[Path, RawLayout, OutputImage], None]

    def products(self, data: xr.Dataset, path: Path) -> list[Product]:
        if "unwrapped_phase" not in data.data_vars:
            raise ValueError(
                f"a .unw file needs the variable unwrapped_phase, not {list(data.data_vars)}; "
                "unwrap first, with unwrap.coarse_fine()"
            )
        images = OutputImages.of(data, self.dates)
        mains = images.paths(path, (".unw",), self.template)
        if NOT_IN_XML.search(mains[0].name):
            raise ValueError(f"a header cannot hold the name {mains[0].name!r}; choose another")
        return [
            Product(
                [
                    Path(f"{main}{RASTERS[name][0]}{end}")
                    for end in ("", self.header_suffix, ".vrt")
                ],
                partial(self._write, images, image, name),
            )
            for image, main in zip(images.each, mains)
            for name in RASTERS
            if name in images.layers
        ]

    def _write(self, images: OutputImages, image: OutputImage, name: str, *paths: Path) -> None:
        raster, header, vrt = paths
        _, dtype, count, write_raster = RASTERS[name]
        layout = RawLayout(images.grid, np.dtype(dtype), count)
        write_raster(images.layers[name], image, raster)
        self.write_header(header, layout, image)
        write_vrt(vrt, raster.name, layout.grid, layout.dtype, count=count)


def _write_phase(layer: xr.DataArray, image: OutputImage, path: Path) -> None:
    """Two bands by line: 1 where there are data, in the place of amplitude, and then the phase."""
    with path.open("wb") as stream:
        for phase in strips(layer, image.index):
            valid = np.isfinite(phase)
            phase = np.where(valid, np.where(phase == 0, _ALMOST_ZERO, phase), 0)
            stream.write(np.stack([valid, phase], axis=1, dtype="<f4").tobytes())


def _write_labels(layer: xr.DataArray, image: OutputImage, path: Path) -> None:
    lost = 0
    with path.open("wb") as stream:
        for labels in strips(layer, image.index):
            lost += int(np.count_nonzero(labels > _MAX_LABEL))
            fits = (labels > 0) & (labels <= _MAX_LABEL)
            stream.write(np.where(fits, labels, 0).astype("u1").tobytes())
    if lost:
        warnings.warn(
            f"{image.name}: {lost:,} pixels have labels above {_MAX_LABEL}, which a .conncomp "
            "file cannot hold, and get 0; the formats 'cog' and 'netcdf' keep all labels",
            stacklevel=4,
        )


RASTERS = {
    "unwrapped_phase": ("", "<f4", 2, _write_phase),
    "conncomp": (".conncomp", "u1", 1, _write_labels),
}
