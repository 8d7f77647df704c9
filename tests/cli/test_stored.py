"""The commands that take an unwrapped stack, and `run --timeseries`."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

import xunwrap

NOISE = "20240106_20240223"


@pytest.fixture(scope="module")
def wrapped(stack):
    noisy = stack[["interferogram", "coherence"]].copy(deep=True)
    noisy.interferogram[1] = np.exp(1j * np.random.default_rng(0).uniform(-np.pi, np.pi, (64, 80)))
    return noisy.assign(phase=xr.ufuncs.angle(noisy.interferogram)).drop_vars("interferogram")


@pytest.fixture(scope="module")
def repaired(wrapped):
    """A result with a change that unwrapping it again would undo."""
    out = wrapped.unwrap.coarse_fine().compute()
    out.unwrapped_phase[0, 30:, 40:42] += 2 * np.pi
    return out


@pytest.fixture(autouse=True)
def files(wrapped, repaired, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wrapped.to_netcdf("wrapped.nc")
    repaired.unwrap.to_zarr("in.zarr", progress=False)


def image(path):
    with rasterio.open(path) as raster:
        return raster.read(1)


def test_export_keeps_a_manual_repair_and_run_warns_that_it_unwraps_again(repaired, xunwrap_says):
    assert xunwrap_says("export in.zarr -o one.tif --pair 20240106_20240130 -q") == (0, "", [])
    np.testing.assert_array_equal(image("one.tif"), repaired.unwrapped_phase[0])
    status, _, (warning,) = xunwrap_says("run in.zarr -o again.zarr")
    assert status == 0
    assert "unwrapped anew" in warning


def test_export_of_referenced_displacements(repaired, xunwrap_says):
    assert (
        xunwrap_says("export in.zarr -o tifs --format cog --displacement --reference 5,6")[0] == 0
    )
    expected = repaired.unwrap.to_displacement(reference=(5, 6))[2]
    np.testing.assert_allclose(image("tifs/20240106_20240318.displacement.tif"), expected)


def test_a_bad_pair_is_named_and_dropped(xunwrap_says):
    assert f"{NOISE} is bad" in xunwrap_says("run wrapped.nc -o out.nc")[1]
    assert f"{NOISE} is bad" in xunwrap_says("run in.zarr -o closed --only-close-loops")[1]
    row = next(row for row in xunwrap_says("info in.zarr --report")[1].splitlines() if NOISE in row)
    assert row.split()[:3] == [NOISE, "bad", "48"]
    status, _, (line,) = xunwrap_says("export in.zarr -o s.h5 --drop bad,20240130_20240223")
    assert (status, line.startswith(f"xunwrap: dropped: {NOISE}")) == (0, True)
    with h5py.File("s.h5") as file:
        assert file["dropIfgram"][()].tolist() == [True] * 4


@pytest.mark.parametrize("nlooks", ["0", "-3", "nan"])
def test_only_closing_loops_checks_the_looks_that_it_writes_for_mintpy(xunwrap_says, nlooks):
    status, _, (error,) = xunwrap_says(f"run in.zarr -o s.h5 --only-close-loops --nlooks={nlooks}")
    assert (status, "--nlooks must be a number of at least 1" in error) == (1, True)
    assert not list(Path().glob("s.h5*"))


def test_timeseries_gives_what_python_gives(repaired, xunwrap_says):
    flags = "--reference 5,6 --weights equal --min-temporal-coherence 0.9"
    status, out, errors = xunwrap_says(f"timeseries in.zarr -o out.zarr {flags} --drop {NOISE}")
    assert (status, errors, out.startswith("out.zarr: 4 dates")) == (0, [], True)
    options = {"reference": (5, 6), "weights": "equal", "min_temporal_coherence": 0.9}
    expected = repaired.drop_isel(pair=1).unwrap.timeseries(**options).compute()
    xr.testing.assert_equal(xunwrap.open_stack("out.zarr").compute(), expected)
    assert xunwrap_says("export out.zarr -o v.tif")[0] == 0
    np.testing.assert_array_equal(image("v.tif"), expected.velocity)
    assert "is a time series" in xunwrap_says("run out.zarr -o again")[2][0]
    row, column = np.argwhere(expected.velocity.notnull().values)[300]
    assert xunwrap_says(f"timeseries out.zarr -o again.zarr --reference {row},{column}")[0] == 0
    moved = expected.velocity - expected.velocity[row, column].values
    np.testing.assert_allclose(xr.open_zarr("again.zarr").velocity, moved, atol=1e-6)


def test_run_goes_from_wrapped_pairs_to_a_velocity_map(wrapped, xunwrap_says):
    command = "run wrapped.nc -o v.tif --timeseries --drop bad --reference 5,6"
    assert xunwrap_says(command)[0] == 0
    closed = wrapped.unwrap.coarse_fine().drop_isel(pair=1).unwrap.close_loops(reference=(5, 6))
    np.testing.assert_array_equal(image("v.tif"), closed.unwrap.timeseries().velocity)
    assert not Path("v.tif.work").exists()
    assert xunwrap_says(command)[2][-1].endswith("name another output, or pass --overwrite")


@pytest.mark.filterwarnings("ignore:.*with no loops")
def test_a_time_series_grows_with_append(wrapped, xunwrap_says):
    wrapped.isel(pair=[0, 3]).to_netcdf("early.nc")
    for name, dates in (("early", 3), ("wrapped", 4)):
        assert xunwrap_says(f"run {name}.nc -o out --timeseries --append")[0] == 0
        assert xr.open_zarr("out").sizes["time"] == dates


def test_plot_replaces_a_picture_only_when_told(xunwrap_says):
    Path("p.png").write_text("mine")
    assert xunwrap_says("plot in.zarr -o p.png --network")[0] == 1
    assert Path("p.png").read_text() == "mine"
    assert xunwrap_says("plot in.zarr -o p.png --network --overwrite") == (0, "p.png\n", [])
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in Path().iterdir()) == ["in.zarr", "p.png", "wrapped.nc"]


def test_a_missing_wavelength_is_asked_for_by_its_flag_before_unwrapping(wrapped, xunwrap_says):
    wrapped.drop_attrs(deep=False).to_netcdf("bare.nc")
    status, _, (error,) = xunwrap_says("run bare.nc -o out --timeseries")
    assert (status, error.endswith("pass --wavelength in metres")) == (1, True)
    assert not list(Path().glob("out*"))


@pytest.fixture
def steep(stack):
    """Half of each image is flat, and half has fringes that are too dense to unwrap."""
    ramp = 4.0 * np.maximum(np.arange(80) - 40, 0) * np.ones((64, 1))
    truth = stack.true_phase[:3].copy(data=ramp * np.array([1, 1.5, 2])[:, None, None])
    xr.ufuncs.angle(np.exp(1j * truth)).to_dataset(name="phase").to_netcdf("steep.nc")
    return truth


def test_a_prior_for_each_pair_is_matched_by_its_dates(steep, xunwrap_says):
    steep[::-1].to_dataset(name="unwrapped_phase").to_netcdf("model.nc")
    assert xunwrap_says("run steep.nc -o out --prior model.nc")[::2] == (0, [])
    assert float((xr.open_zarr("out").unwrapped_phase - steep).std(["y", "x"]).max()) < 1e-3
    steep[:2].to_dataset(name="unwrapped_phase").to_netcdf("two.nc")
    assert "pair 20240106_20240318" in xunwrap_says("run steep.nc -o no --prior two.nc")[2][0]


def test_one_prior_serves_all_pairs_and_its_zeros_are_data(steep, xunwrap_says):
    model = steep[1].drop_attrs(deep=False)
    model.rio.to_raster("model.tif")
    assert xunwrap_says("run steep.nc -o out --prior model.tif")[::2] == (0, [])
    error = (xr.open_zarr("out").unwrapped_phase - steep).values
    assert error[1].std() < 1e-3
    assert np.isfinite(error).all()
    model.assign_coords(x=model.x + 15).rio.to_raster("off.tif")
    assert "not on the input's grid" in xunwrap_says("run steep.nc -o no --prior off.tif")[2][0]
