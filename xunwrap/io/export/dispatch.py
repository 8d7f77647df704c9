"""`export`: a result in the format that the next tool reads."""

import os
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xunwrap.decoding import decoded_layers
from xunwrap.io.export import cog, isce2, netcdf, roipac
from xunwrap.io.export.staging import staged
from xunwrap.schema import as_dataset


def _mintpy(data: xr.Dataset, path: Path, overwrite: bool) -> list[Path]:
    from xunwrap.io.export.mintpy import write_ifgram_stack

    with staged([path], overwrite) as stage:
        write_ifgram_stack(data, stage.draft(path))
    return [path]


FORMATS: dict[str, Callable[[xr.Dataset, Path, bool], list[Path]]] = {
    "cog": cog.write,
    "netcdf": netcdf.write,
    "isce2": isce2.write,
    "roipac": roipac.write,
    "mintpy": _mintpy,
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
    Until then the data lie uncompressed beside `path`, where a cluster's workers must be able to
    write. The phase stays in radians, with its sign.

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
        Replace files of the same names. No other file is ever touched.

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
    return FORMATS[format](decoded_layers(as_dataset(data)), Path(path).expanduser(), overwrite)
