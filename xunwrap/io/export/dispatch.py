"""`export`: a result in the format that the next tool reads."""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from xunwrap.decoding import decoded_layers
from xunwrap.io.commit.files import Files, Product
from xunwrap.io.commit.folder import Folder
from xunwrap.io.commit.inputs import Inputs, Watch
from xunwrap.io.commit.work import Work, claimed
from xunwrap.io.export import cog, isce2, mintpy, netcdf, roipac, unw
from xunwrap.io.zarr.stage import stored
from xunwrap.schema import as_dataset


class Format(NamedTuple):
    products: Callable[[xr.Dataset, Path], list[Product]]
    """Checks the data and names the files. It reads no pixel: `Product.write` does."""
    images: Collection[str] | None = None
    """The images that it writes, if not all, so that no other is computed."""


FORMATS = {
    "cog": Format(cog.products),
    "netcdf": Format(netcdf.products),
    "isce2": Format(isce2.products, unw.RASTERS),
    "roipac": Format(roipac.products, unw.RASTERS),
    "mintpy": Format(mintpy.products, mintpy.IMAGES),
}
_SUFFIXES = {".tif": "cog", ".tiff": "cog", ".nc": "netcdf", ".h5": "mintpy"}


def format_of(path: str | os.PathLike[str]) -> str | None:
    """The format that the suffix of `path` stands for, if there is only one."""
    return _SUFFIXES.get(Path(path).suffix.lower())


def export(
    data: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a result as GeoTIFF or NetCDF, or as the files of ISCE2, ROI_PAC or MintPy.

    Lazy data are computed once, block by block, and the files appear only when all are whole.
    Until then the work lies in the folder `path.work`, where a cluster's workers must be able to
    write, and from which the same call goes on after a break. The phase stays in radians, with
    its sign.

    Parameters
    ----------
    path
        A local file for "netcdf" and "mintpy". For the other formats a folder, which may hold
        other files, or for a single image the name of its `.tif` or `.unw`.
    format
        By default from the suffix: `.tif`, `.nc` or `.h5`.

        - "cog": a cloud-optimized GeoTIFF for each pair and variable, as `D1_D2.unw.tif`.
        - "netcdf": all variables in one compressed NetCDF-4 file.
        - "isce2": `D1_D2/filt_fine.unw` and `.unw.conncomp`, each with `.xml` and `.vrt`.
        - "roipac": `D1-D2.unw` and `.unw.conncomp`, each with `.rsc` and `.vrt`.
        - "mintpy": `ifgramStack.h5`.

        In "isce2" and "roipac" no-data is 0, and labels above 255 become 0, "do not trust".
    overwrite
        Replace files of the same names. No other file is ever touched, nor one that the data
        are read from.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Examples
    --------
    >>> import tempfile
    >>> import xunwrap
    >>> result = xunwrap.simulate_stack(shape=(64, 64), dates=2).unwrap.coarse_fine()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     files = result.unwrap.export(folder, format="isce2")
    >>> [file.name for file in files[:3]]
    ['filt_fine.unw', 'filt_fine.unw.xml', 'filt_fine.unw.vrt']
    """
    if "://" in os.fspath(path):
        raise ValueError(f"export writes local files, not {path}; unwrap.to_zarr writes to URLs")
    format = format or format_of(path)
    if format not in FORMATS:
        raise ValueError(f"give format= for {path} as one of {list(FORMATS)}, not {format!r}")
    data = decoded_layers(as_dataset(data))
    with claimed(Folder.at(path), data, overwrite=overwrite) as work:
        files_of(work, data, format).check()
        images = FORMATS[format].images
        unused = [n for n, v in data.data_vars.items() if images and v.ndim > 1 and n not in images]
        paths = write(work, stored(work, data.drop_vars(unused), progress=False), format, {})
    # In the user's own terms, and not with links resolved.
    given, place = Path(path).expanduser(), Folder.at(path).path
    if all(file.is_relative_to(place) for file in paths):
        return [given / file.relative_to(place) for file in paths]
    return [given.with_name(file.name) for file in paths]


def files_of(work: Work, data: xr.Dataset, format: str, *, again: bool = False) -> Files:
    assert isinstance(work.output, Folder)
    return Files(work, FORMATS[format].products(data, work.output.path), again=again)


def write(
    work: Work, data: xr.Dataset, format: str, note: dict[str, Any], *, again: bool = False
) -> list[Path]:
    """Export data that need no more computing. `note` and `again` are for `Files`."""
    files, watch = files_of(work, data, format, again=again), Watch()
    watch.start(format, Inputs.of(data).files)

    def verify() -> None:
        if error := watch.end(format):
            raise error

    files.write({"format": format, **note}, verify)
    return files.paths
