"""The `.unw` and `.unw.conncomp` rasters that ISCE2 and ROI_PAC share."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xunwrap.io.export.images import OutputImage, OutputImages
from xunwrap.io.export.spool import Spool, spool
from xunwrap.io.export.staging import staged
from xunwrap.io.export.vrt import write_vrt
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

    def write(self, data: xr.Dataset, path: Path, overwrite: bool) -> list[Path]:
        if "unwrapped_phase" not in data.data_vars:
            raise ValueError(
                f"a .unw file needs the variable unwrapped_phase, not {list(data.data_vars)}; "
                "unwrap first, with unwrap.coarse_fine()"
            )
        images = OutputImages.of(data, self.dates)
        names = [name for name in _RASTERS if name in images.layers]
        rasters = {
            file.with_name(file.name + _RASTERS[name][0]): (image, name)
            for image, file in zip(images.each, images.paths(path, (".unw",), self.template))
            for name in names
        }
        files = [
            Path(f"{file}{end}") for file in rasters for end in ("", self.header_suffix, ".vrt")
        ]
        with staged(files, overwrite) as stage:
            layers = images.layers[names].reset_coords(drop=True)
            spools, _ = spool(layers, images.dims, stage.scratch)
            for file, (image, name) in rasters.items():
                _, dtype, count, write_raster = _RASTERS[name]
                draft, layout = stage.draft(file), RawLayout(images.grid, np.dtype(dtype), count)
                write_raster(spools[name], image, draft)
                self.write_header(Path(f"{draft}{self.header_suffix}"), layout, image)
                write_vrt(Path(f"{draft}.vrt"), file.name, layout.grid, layout.dtype, count=count)
        return files


def _write_phase(source: Spool, image: OutputImage, path: Path) -> None:
    """Two bands by line: 1 where there are data, in the place of amplitude, and then the phase."""
    with path.open("wb") as stream:
        for phase in source.strips(image.index):
            valid = np.isfinite(phase)
            phase = np.where(valid, np.where(phase == 0, _ALMOST_ZERO, phase), 0)
            stream.write(np.stack([valid, phase], axis=1, dtype="<f4").tobytes())


def _write_labels(source: Spool, image: OutputImage, path: Path) -> None:
    lost = 0
    with path.open("wb") as stream:
        for labels in source.strips(image.index):
            lost += int(np.count_nonzero(labels > _MAX_LABEL))
            fits = (labels > 0) & (labels <= _MAX_LABEL)
            stream.write(np.where(fits, labels, 0).astype("u1").tobytes())
    if lost:
        warnings.warn(
            f"{image.name}: {lost:,} pixels have labels above {_MAX_LABEL}, which a .conncomp "
            "file cannot hold, and get 0; the formats 'cog' and 'netcdf' keep all labels",
            stacklevel=4,
        )


_RASTERS = {
    "unwrapped_phase": ("", "<f4", 2, _write_phase),
    "conncomp": (".conncomp", "u1", 1, _write_labels),
}
