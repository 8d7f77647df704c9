"""NetCDF 3 and 4, and other HDF5 files with images at their top level."""

import xarray as xr
from dask.utils import SerializableLock

from xunwrap.read.band import Band
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats.variables import bands_of_dataset, open_lazily
from xunwrap.read.options import Options


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return file.suffix in (".nc", ".nc4", ".cdf", ".h5", ".hdf5")


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    return bands_of_dataset(catalog.opened.enter_context(open_dataset(file)), file, "netcdf")


def open_dataset(file: File) -> xr.Dataset:
    with file.open() as stream:
        is_classic = stream.read(3) == b"CDF"
    target = file.url if file.is_local else file.open()
    if is_classic:
        return open_lazily(target, file, engine="scipy")
    # With its default lock xarray reuses a path's open handle, even after the file is replaced.
    return open_lazily(target, file, engine="h5netcdf", phony_dims="sort", lock=SerializableLock())
