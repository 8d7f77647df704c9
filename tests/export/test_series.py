"""Exporting a time series."""

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

import xunwrap


@pytest.fixture(scope="module")
def series():
    stack = xunwrap.simulate_stack((20, 30), dates=3).rename(true_phase="unwrapped_phase")
    return stack.unwrap.timeseries(reference=(2, 25))


def test_a_folder_of_geotiffs_has_each_map_and_date(series, tmp_path):
    files = series.unwrap.export(tmp_path, format="cog")
    expected = {name: series[name] for name in series if series[name].ndim == 2}
    del expected["drift"]
    for at, day in enumerate(["20240106", "20240130", "20240223"]):
        expected[f"{day}.displacement"] = series.displacement[at]
        expected[f"{day}.displacement_std"] = series.displacement_std[at]
    assert [file.stem for file in files] == list(expected)
    for file, image in zip(files, expected.values()):
        with rasterio.open(file) as raster:
            np.testing.assert_array_equal(raster.read(1), image)
            assert (raster.crs, raster.transform) == (series.rio.crs, series.rio.transform())


def test_one_geotiff_is_the_velocity(series, tmp_path):
    files = series.unwrap.export(tmp_path / "v.tif")
    assert [file.stem for file in files[:2]] == ["v", "v.velocity_std"]
    with rasterio.open(files[0]) as raster:
        np.testing.assert_array_equal(raster.read(1), series.velocity)
        assert raster.units == ("m/year",)


def test_netcdf_holds_the_whole_series(series, tmp_path):
    series.unwrap.export(tmp_path / "series.nc")
    with xunwrap.open_stack(tmp_path / "series.nc") as stored:
        xr.testing.assert_equal(stored.compute(), series.compute())


def test_mintpy_counts_motion_towards_the_radar(series, tmp_path):
    files = series.unwrap.export(tmp_path / "timeseries.h5")
    with h5py.File(files[0]) as history, h5py.File(files[1]) as velocity:
        np.testing.assert_array_equal(history["timeseries"], -series.displacement.fillna(0))
        np.testing.assert_allclose(history["bperp"], series.bperp)
        np.testing.assert_array_equal(velocity["velocity"], -series.velocity)
        np.testing.assert_array_equal(velocity["velocityStd"], series.velocity_std)
        assert history["date"][()].tolist() == [b"20240106", b"20240130", b"20240223"]
        keys = ("FILE_TYPE", "UNIT", "REF_Y", "REF_X", "REF_DATE", "WIDTH", "EPSG")
        common = ["2", "25", "20240106", "30", "32614"]
        assert [history.attrs[key] for key in keys] == ["timeseries", "m", *common]
        assert [velocity.attrs[key] for key in keys] == ["velocity", "m/year", *common]


@pytest.mark.parametrize("is_known", [True, False])
def test_mintpys_series_says_if_its_baselines_are_unknown(series, tmp_path, is_known):
    given = series if is_known else series.drop_vars("bperp")
    with h5py.File(given.unwrap.export(tmp_path / "timeseries.h5")[0]) as history:
        assert history["bperp"][()].any() == is_known
        assert ("bperp_unknown" not in history.attrs) == is_known


def test_a_pixel_that_lacks_a_date_is_zero_for_mintpy(series, tmp_path):
    series = series.compute()
    series.displacement[1], series.displacement[2, 3, 4] = np.nan, np.nan
    with pytest.warns(UserWarning, match=r"1 of \d+ pixels lack some date"):
        files = series.unwrap.export(tmp_path / "timeseries.h5")
    with h5py.File(files[0]) as history, h5py.File(files[2]) as quality:
        assert history["date"][()].tolist() == [b"20240106", b"20240223"]
        assert history["timeseries"][1, 3, 4:6].tolist() == [0, -series.displacement[2, 3, 5]]
        assert quality["temporalCoherence"][3, 4:6].tolist() == [0, pytest.approx(1, abs=1e-4)]


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("velocity.h5", "timeseries.h5", "velocity.h5"),
        ("geo_timeseries_a.h5", "geo_timeseries_a.h5", "geo_velocity_a.h5"),
        ("city.h5", "city.h5", "city_velocity.h5"),
        ("folder", "folder/timeseries.h5", "folder/velocity.h5"),
    ],
)
def test_the_names_of_mintpys_files(series, tmp_path, name, first, second):
    files = series.unwrap.export(tmp_path / name, format="mintpy")
    assert files[:2] == [tmp_path / first, tmp_path / second]


def test_a_file_beside_the_output_is_not_replaced(series, tmp_path):
    (tmp_path / "velocity.h5").write_text("mine")
    with pytest.raises(FileExistsError, match=r"velocity\.h5 exists"):
        series.unwrap.export(tmp_path / "timeseries.h5")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_mintpys_stack_has_a_bad_pair_marked(tmp_path):
    stack = xunwrap.simulate_stack((20, 30), dates=3).rename(true_phase="unwrapped_phase")
    stack["conncomp"] = (stack.unwrapped_phase.notnull() & (stack.pair != 1)).astype("u4")
    with pytest.warns(UserWarning, match="rates them bad: 20240106_20240223: only 0%"):
        stack.unwrap.export(tmp_path / "stack.h5")
    with h5py.File(tmp_path / "stack.h5") as file:
        assert file["dropIfgram"][()].tolist() == [True, False, True]


def test_netcdf_has_the_same_bytes_each_time(series, tmp_path):
    series = series.compute()
    files = [series.unwrap.export(tmp_path / f"{number}.nc")[0] for number in range(3)]
    assert len({file.read_bytes() for file in files}) == 1
