"""The georeferencing and overviews of a store, as rioxarray and GDAL read them."""

import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from affine import Affine

from tests.store.stand_in import TRANSFORM, inputs, result
from xunwrap.api.saving import to_zarr


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_rioxarray_and_geozarr_know_the_grid(tmp_path, zarr_format, decode_coords):
    to_zarr(result(), tmp_path, zarr_format=zarr_format)
    stored = xr.open_zarr(tmp_path, decode_coords=decode_coords)
    for thing in (stored, stored.unwrapped_phase, stored.conncomp):
        assert (thing.rio.crs, thing.rio.transform()) == ("EPSG:32614", TRANSFORM)
    assert stored.attrs["proj:code"] == "EPSG:32614"
    assert stored.attrs["spatial:dimensions"] == ["y", "x"]
    assert Affine(*stored.attrs["spatial:transform"]) == TRANSFORM


def test_the_transform_follows_slicing(tmp_path):
    to_zarr(result().isel(y=slice(10, 11), x=slice(1, None, 3)), tmp_path)
    stored = xr.open_zarr(tmp_path)
    expected = Affine(90, 0, 500_000, 0, -30, 2_299_700)
    assert stored.rio.transform() == Affine(*stored.attrs["spatial:transform"]) == expected


def test_a_rotated_grid_in_a_system_without_a_code(tmp_path):
    rotated, crs = Affine(24, 18, 1000, 18, -24, 2000), "+proj=laea +lat_0=20 +lon_0=-100"
    data = inputs().drop_vars(["x", "y"]).rio.write_crs(crs).rio.write_transform(rotated)
    to_zarr(result(data), tmp_path)
    stored = xr.open_zarr(tmp_path)
    assert stored.rio.transform() == Affine(*stored.attrs["spatial:transform"]) == rotated
    assert rasterio.CRS.from_wkt(stored.attrs["proj:wkt2"]) == rasterio.CRS.from_string(crs)


@pytest.mark.parametrize("options", [{"sharded": False}, {"zarr_format": 2}])
def test_gdal_opens_the_unsharded_forms(tmp_path, options):
    if "sharded" in options and not rasterio.env.GDALVersion.runtime().at_least("3.12"):
        pytest.skip("this GDAL reads only a draft of Zarr 3")
    out = result()
    to_zarr(out, tmp_path / "out.zarr", **options)
    for name in out:
        with rasterio.open(f'ZARR:"{tmp_path}/out.zarr":/{name}:2') as raster:
            assert (raster.crs, raster.transform) == ("EPSG:32614", TRANSFORM)
            np.testing.assert_array_equal(raster.read(1), out[name][2])


def test_overviews_hold_every_nth_pixel_in_its_place(tmp_path):
    out = result()
    to_zarr(out, tmp_path, overviews=[4, 2, 3])
    attrs = xr.open_zarr(tmp_path).attrs
    assert {one["name"] for one in attrs["zarr_conventions"]} == {"proj", "spatial", "multiscales"}
    layout = attrs["multiscales"]["layout"]
    shapes = [list(zarr.open_group(tmp_path)[level["asset"]].shape[1:]) for level in layout]
    assert shapes == [level["spatial:shape"] for level in layout]
    for factor, level in zip((2, 3, 4), layout[1:]):
        stored = xr.open_zarr(tmp_path, group=f"overviews/{factor}")
        xr.testing.assert_equal(stored, out.thin(y=factor, x=factor))
        assert stored.rio.crs == "EPSG:32614"
        assert Affine(*level["spatial:transform"]) == stored.rio.transform(recalc=True)
