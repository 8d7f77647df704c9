"""`to_zarr` and `export`, which compute a result and write it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xunwrap.data.decoding import decoded_layers
from xunwrap.data.places import Point
from xunwrap.data.schema import as_dataset, is_series
from xunwrap.export.dispatch import CSV, FORMATS, FileOutput, format_of, source_format
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.locating import StoreLike, target_at
from xunwrap.store.commit.work import claimed
from xunwrap.store.writing import Writing
from xunwrap.store.zarr.compare import mode_of
from xunwrap.store.zarr.summary import Summary
from xunwrap.store.zarr.writer import ZarrOutput


def to_zarr(
    data: xr.Dataset | xr.DataArray,
    store: StoreLike,
    *,
    overwrite: bool = False,
    append: bool = False,
    replace_changed: bool = False,
    zarr_format: int = 3,
    sharded: bool = True,
    overviews: Sequence[int] = (),
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Summary:
    """Compute a result and stream it into a cloud-optimized Zarr store.

    The pairs are computed a few at a time on the active dask scheduler. If the run is
    interrupted, the same call resumes it: it checks that options and input are unchanged, and
    skips the finished pairs (after `close_loops`, the finished blocks). The attribute
    `xunwrap_status` says whether a store is finished. A finished store is replaced only once the
    new one is complete. The same call also mends a store that is damaged.

    Parameters
    ----------
    store
        A folder, a URL such as "s3://bucket/stack.zarr", a Zarr store, a store of obstore, or a
        writable Icechunk session, which is left for you to commit.
    overwrite
        Replace an existing Zarr store, finished or not.
    append
        Add the pairs that the store lacks, after those that it has. The data may hold only the
        new pairs, or the old ones too. A store that does not exist yet is created. A result of
        `close_loops` or `timeseries` is made anew from all pairs, with the same reference point;
        for that the unwrapped pairs are kept in the folder `store.work`.
    replace_changed
        With `append`: compute anew each stored pair whose input has changed. Otherwise such a pair
        stays as it is, and is named in a `ValueError` once the new pairs are stored.
    zarr_format
        3, or 2 for older readers. Version 2 has no shards.
    sharded
        Use Zarr's sharding: if a variable exceeds 1 GB, the chunks of each tile then share one
        file. GDAL before 3.13 needs False.
    overviews
        Subsampling factors, such as (4, 16). The group "overviews/4" then holds every 4th row and
        column of each image.
    storage_options
        Credentials and other settings for a URL, as fsspec takes them.
    progress
        Show a progress bar, and print the summary.

    Returns
    -------
    Summary
        The number of pairs, the share of valid pixels in a connected component, the closure errors
        and the time.

    Raises
    ------
    FileExistsError
        If a finished store, or anything else, is already there, or another run is writing there.
    ValueError
        If the store was begun with other options or other input (the message names the
        difference), or if the data are read from the store that they would replace.
    FailedPairsError
        If some pairs could not be read or unwrapped. All others are computed and kept first.

    Examples
    --------
    >>> import tempfile, xarray as xr, xunwrap
    >>> out = xunwrap.simulate_stack(shape=(64, 64), dates=3).unwrap.coarse_fine()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     summary = out.unwrap.to_zarr(f"{folder}/stack.zarr", progress=False)
    ...     status = xr.open_zarr(f"{folder}/stack.zarr").attrs["xunwrap_status"]
    >>> summary.written, status
    (3, 'finished')
    """
    mode = mode_of(overwrite, append, replace_changed)
    data, output = as_dataset(data), ZarrOutput(zarr_format, sharded, overviews)
    with claimed(target_at(store, storage_options), data, overwrite=overwrite) as work:
        work.replace_changed = replace_changed
        summary = Writing(work, output, data, mode, progress).run()
    if progress:
        print(summary)
    return summary


def export(
    data: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    overwrite: bool = False,
    points: Sequence[Point] | None = None,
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
        By default from the suffix (`.tif`, `.nc`, `.h5`, `.grd`, `.img` or `.csv`), and "source"
        for a `.unw` or the folder that was read.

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
        `temporalCoherence.h5`, which count motion towards the radar as positive. Or it becomes
        "csv": a table of histories in millimetres, with longitude and latitude. If its dates or
        displacements have been changed, it is first fitted anew, with a warning.

        Connected-component labels that are too large for a format become 0 (unreliable), with a
        warning.
    overwrite
        Replace files of the same names. If they were an earlier export, remove the rest of it too,
        such as a pair that is now left out. No other file is ever touched, nor one that the data
        are read from.
    points
        For "csv": the points, each as for `reference=`. One that is a dict may have a `"name"`. By
        default the table has every pixel with a velocity.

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
    data, format = for_export(data), format or format_of(path)
    if format in (None, "source"):
        is_folder = not format and Path(path).suffix.lower() != ".unw"
        format = source_format(data, Folder.at(path).path, inside=is_folder)
    if format not in (formats := [*FORMATS, CSV]):
        raise ValueError(f"give format= for {path} as one of {formats}, not {format!r}")
    output = FileOutput(format, points)
    with claimed(Folder.at(path), data, overwrite=overwrite) as work:
        Writing(work, output, data, mode_of(overwrite, False), False).run()
    return as_spelled(output.paths, path)


def for_export(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    from xunwrap.api.refitting import with_own_fit

    data = decoded_layers(as_dataset(data))
    return with_own_fit(data) if is_series(data) else data


def as_spelled(paths: Sequence[Path], path: str | os.PathLike[str]) -> list[Path]:
    """Return the files of an export to `path`, as the user spelled that: without
    resolving links.
    """
    given, place = Path(path).expanduser(), Folder.at(path).path
    if all(file.is_relative_to(place) for file in paths):
        return [given / file.relative_to(place) for file in paths]
    above = given.parent if given.parent.resolve() == place.parent else place.parent
    return [above / file.relative_to(place.parent) for file in paths]
