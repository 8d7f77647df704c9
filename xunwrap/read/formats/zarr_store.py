"""Zarr stores of either version, as xarray writes them."""

import xarray as xr

from xunwrap.read.band import Band
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats.variables import bands_of_dataset, open_lazily
from xunwrap.read.options import Options


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return file.suffix == ".zarr" or (not catalog.is_listed(file) and file.is_zarr())


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    return bands_of_dataset(open_dataset(file), file, "zarr")


def open_dataset(file: File) -> xr.Dataset:
    # A web server cannot be listed, so only there the consolidated metadata is needed.
    settings = {"consolidated": file.is_web, "storage_options": dict(file.storage) or None}
    return open_lazily(file.url, file, engine="zarr", backend_kwargs=settings)
