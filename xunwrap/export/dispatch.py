"""`export` and the table of formats that it writes."""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from xunwrap.data.decoding import decoded_layers
from xunwrap.data.schema import as_dataset, is_series
from xunwrap.export import (
    cog,
    dolphin,
    gmtsar,
    isce2,
    licsbas,
    mintpy,
    netcdf,
    roipac,
    series,
    snap,
    unw,
)
from xunwrap.export.images import OutputImages
from xunwrap.export.placement import sources_of
from xunwrap.store.commit.files import Files, Product
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.inputs import Inputs, InputWatch
from xunwrap.store.commit.work import Work, claimed
from xunwrap.store.zarr.stage import stored


class Format(NamedTuple):
    products: Callable[[xr.Dataset, Path], list[Product]]
    """Validates the data and names the files. Pixels are read only later, by `Product.write`."""
    images: Collection[str] | None = None
    """The image variables that the format writes, so that no others are computed. `None` is all."""


def _as_source(data: xr.Dataset, path: Path) -> list[Product]:
    return FORMATS[_source_format(data, path)].products(data, path)


FORMATS = {
    "cog": Format(cog.products),
    "netcdf": Format(netcdf.products),
    "isce2": Format(isce2.products, unw.IMAGES),
    "roipac": Format(roipac.products, unw.IMAGES),
    "mintpy": Format(mintpy.products, mintpy.IMAGES),
    "snap": Format(snap.products, snap.IMAGES),
    "gmtsar": Format(gmtsar.products, gmtsar.IMAGES),
    "licsbas": Format(licsbas.products, licsbas.IMAGES),
    "dolphin": Format(dolphin.products, dolphin.IMAGES),
    "source": Format(_as_source),
}
_SERIES_FORMATS = {
    "cog": Format(series.cog_products),
    "netcdf": FORMATS["netcdf"],
    "mintpy": Format(series.mintpy_products),
}
_SUFFIXES = {
    ".tif": "cog",
    ".tiff": "cog",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".h5": "mintpy",
    ".grd": "gmtsar",
    ".img": "snap",
}
_EXPORT_FORMAT_OF_SOURCE = {"licsar": "licsbas", "hyp3": "cog", "geotiff": "cog"} | {
    name: name for name in ("isce2", "roipac", "snap", "gmtsar", "licsbas", "dolphin")
}
"""For each input format, the format that the next step of its processing chain reads."""


def format_of(path: str | os.PathLike[str]) -> str | None:
    """The format that the suffix of `path` stands for, if there is only one."""
    return _SUFFIXES.get(Path(path).suffix.lower())


def _source_format(data: xr.Dataset, path: Path, *, inside: bool = False) -> str:
    """The export format that suits the input files. With `inside`, these must lie in `path`."""
    sources = sources_of(OutputImages.of(data), path)
    read = {source.format if source else None for source in sources}
    formats = {_EXPORT_FORMAT_OF_SOURCE.get(name or "") for name in read}
    if path.suffix.lower() == ".unw" and not path.is_dir():
        formats &= {"isce2", "roipac"}
    is_in_output = all(source and source.folder for source in sources)
    if len(formats) == 1 and (format := formats.pop()) and (is_in_output or not inside):
        return format
    names = " and ".join(sorted(filter(None, read)))
    cause = f"it cannot be inferred from input in {names}" if names else "no input format is known"
    raise ValueError(f"give format= for {path} as one of {list(FORMATS)[:-1]}, since {cause}")


def export(
    data: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a result as GeoTIFF or NetCDF, or as the files that another InSAR tool reads.

    Lazy data are computed once, block by block, and the files appear only when all are complete.
    Until then, intermediate results are kept in the folder `path.work`, to which a cluster's
    workers must be able to write. If the run is interrupted, the same call resumes from there.
    The phase stays in radians and keeps its sign.

    Parameters
    ----------
    path
        A local file for "netcdf" and "mintpy". For the other formats a folder, which may hold
        other files, or for a single image the name of its file. In the folder that was read, each
        pair's files go where its processor's next step looks for them.
    format
        By default from the suffix (`.tif`, `.nc`, `.h5`, `.grd` or `.img`), and "source" for a
        `.unw` or the folder that was read.

        - "cog": a cloud-optimized GeoTIFF for each pair and variable, as `D1_D2.unw.tif`.
          Variables that lack a dimension of the phase, such as a shared mask, are left out.
        - "netcdf": all variables in one compressed NetCDF-4 file.
        - "isce2": `D1_D2/filt_fine.unw` and `.unw.conncomp`, each with its headers.
        - "roipac": `D1-D2.unw`, `.unw.conncomp` and `_snap_connect.byt`, likewise.
        - "mintpy": `ifgramStack.h5` and, if the input has heights, its geometry file.
        - "snap": `UnwPhase_ifg_*.snaphu.img`, for Snaphu Import.
        - "gmtsar": `D1_D2/unwrap.grd` and `conncomp.grd`.
        - "licsbas": `D1_D2/D1_D2.geo.unw.tif` and `.geo.cc.tif`.
        - "dolphin": `unwrapped/D1_D2.unw.tif` and `.unw.conncomp.tif`.
        - "source": whichever of these suits the files that were read.

        A time series becomes `velocity.tif` and the other maps, with `DATE.displacement.tif` if
        `path` is a folder; one NetCDF file; or MintPy's `timeseries.h5`, `velocity.h5` and
        `temporalCoherence.h5`, which count motion towards the radar as positive.

        Connected-component labels that are too large for a format become 0 (unreliable), with a
        warning.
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
    data = decoded_layers(as_dataset(data))
    format = format or format_of(path)
    if format in (None, "source"):
        is_folder = not format and Path(path).suffix.lower() != ".unw"
        format = _source_format(data, Folder.at(path).path, inside=is_folder)
    if format not in FORMATS:
        raise ValueError(f"give format= for {path} as one of {list(FORMATS)}, not {format!r}")
    with claimed(Folder.at(path), data, overwrite=overwrite) as work:
        files_of(work, data, format).check()
        images = _format_for(data, format).images
        unused = [n for n, v in data.data_vars.items() if images and v.ndim > 1 and n not in images]
        paths = write(work, stored(work, data.drop_vars(unused), progress=False), format, {})
    # Return the paths as the user spelled them, without resolving links.
    given, place = Path(path).expanduser(), Folder.at(path).path
    if all(file.is_relative_to(place) for file in paths):
        return [given / file.relative_to(place) for file in paths]
    above = given.parent if given.parent.resolve() == place.parent else place.parent
    return [above / file.relative_to(place.parent) for file in paths]


def _format_for(data: xr.Dataset, format: str) -> Format:
    formats = _SERIES_FORMATS if is_series(data) else FORMATS
    if format not in formats:
        raise ValueError(
            f"a time series is written as Zarr or one of {list(formats)}, not {format}"
        )
    return formats[format]


def files_of(work: Work, data: xr.Dataset, format: str, *, replace_own: bool = False) -> Files:
    assert isinstance(work.output, Folder)
    return Files(
        work, _format_for(data, format).products(data, work.output.path), replace_own=replace_own
    )


def write(
    work: Work, data: xr.Dataset, format: str, note: dict[str, Any], *, replace_own: bool = False
) -> list[Path]:
    """Export already computed data. See `Work.finish` for `note`, `Files` for `replace_own`."""
    files, watch = files_of(work, data, format, replace_own=replace_own), InputWatch()
    watch.start(format, Inputs.of(data).files)

    def verify() -> None:
        if error := watch.end(format):
            raise error

    files.write({"format": format, **note}, verify)
    return files.paths
