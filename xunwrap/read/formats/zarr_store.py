"""Zarr stores of either version, as xarray writes them."""

from typing import Any

import numpy as np
import xarray as xr
import zarr
from affine import Affine
from xarray.core import indexing
from zarr.storage import FsspecStore

from xunwrap.data.grid import Grid, crs_text
from xunwrap.data.schema import grid_mapping, image_dims, point_dim
from xunwrap.read.band import Band
from xunwrap.read.checksums import CheckedArray, Checksums, damage_error
from xunwrap.read.files import Catalog, File, InStore
from xunwrap.read.formats.variables import bands_of_dataset, open_lazily, unless_damaged
from xunwrap.read.options import Options


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    return file.suffix == ".zarr" or (not catalog.is_listed(file) and file.is_zarr())


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    return bands_of_dataset(open_dataset(file), file, "zarr")


def open_dataset(file: File) -> xr.Dataset:
    """Return the store, in which every read of what xunwrap wrote is checked against its
    checksums.
    """
    # A web server cannot be listed, so only there the consolidated metadata is needed.
    with unless_damaged(file):
        store = _store(file)
        root = zarr.open_group(store, mode="r", use_consolidated=file.is_web)
        raw = xr.backends.ZarrStore.open_group(store, mode="r", consolidated=file.is_web)
        ledger: Any = root.get("ledger") if root.attrs.get("xunwrap_status") == "finished" else None
    arrays = {}
    if ledger is not None and ledger.attrs.get("checksums"):
        checksums = Checksums.of(root, ledger.attrs, str(file))
        if damaged := [name for name in checksums.damaged_small() if name in root]:
            raise damage_error(str(file), f"the variable {damaged[0]}")
        arrays = checksums.arrays
    checked = _CheckedStore(raw, root, arrays, str(file))
    return _with_geozarr_grid(open_lazily(checked, file, engine="store"))


def _store(file: File) -> Any:
    if isinstance(file, InStore) or file.is_local:
        return file.store if isinstance(file, InStore) else file.url
    store = FsspecStore.from_url(file.url, dict(file.storage) or None, read_only=True)
    store.fs.invalidate_cache()
    return store


class _CheckedStore(xr.backends.AbstractDataStore):
    """Xarray's view of a Zarr store, whose numbers are read through a `CheckedArray`."""

    def __init__(
        self, raw: Any, root: zarr.Group, arrays: dict[str, CheckedArray], name: str
    ) -> None:
        self._raw, self._root, self._arrays, self._name = raw, root, arrays, name

    def get_attrs(self) -> Any:
        return self._raw.get_attrs()

    def get_variables(self) -> dict[Any, xr.Variable]:
        variables = dict(self._raw.get_variables())
        for name, v in variables.items():
            if name in self._arrays or (v.ndim > 1 and v.dtype.kind in "biufc"):
                array = self._arrays.get(name) or CheckedArray(self._root[name], self._name, name)  # type: ignore[arg-type]
                lazy = indexing.LazilyIndexedArray(_Backend(array))
                variables[name] = xr.Variable(v.dims, lazy, v.attrs, v.encoding)
        return variables


class _Backend(xr.backends.BackendArray):
    def __init__(self, checked: CheckedArray) -> None:
        self._checked, self.shape, self.dtype = checked, checked.array.shape, checked.array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [range(size)[pick] for pick, size in zip(key, self.shape)]
        spans = [range(p, p + 1) if isinstance(p, int) else p for p in picks]
        values = self._checked[tuple(slice(s.start, max(s.start, s.stop)) for s in spans)]
        return np.asarray(
            values[tuple(0 if isinstance(p, int) else np.s_[:: p.step] for p in picks)]
        )


def _with_geozarr_grid(stored: xr.Dataset) -> xr.Dataset:
    """Return `stored` with a CF grid mapping, if only GeoZarr's attributes give its grid."""
    image = next((array for array in stored.data_vars.values() if array.ndim > 1), None)
    if image is None or grid_mapping(stored, image) or point_dim(image):
        return stored
    attrs, dims = stored.attrs | image.attrs, image_dims(image)
    crs = next(filter(None, (attrs.get(f"proj:{k}") for k in ("code", "wkt2", "projjson"))), None)
    if terms := attrs.get("spatial:transform"):
        a, b, c, d, e, f = map(float, terms[:6])
        if attrs.get("spatial:registration") == "node":  # The transform gives pixel centres.
            c, f = c - (a + b) / 2, f - (d + e) / 2
        # Xarray keeps the attributes of a crop, so its coordinates come first.
        if not (dims[0] in stored.coords and dims[1] in stored.coords):
            shape = stored.sizes[dims[0]], stored.sizes[dims[1]]
            return Grid(shape, Affine(a, b, c, d, e, f), crs_text(crs)).write_to(stored, dims)
    if crs and dims[0] in stored.coords and dims[1] in stored.coords:
        y, x = (stored[dim].values for dim in dims)
        if (grid := Grid.from_centres(y, x, crs_text(crs))).transform:
            return grid.write_to(stored, dims)
    return stored
