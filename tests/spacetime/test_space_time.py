"""`space_time()` and what follows it, through the public calls."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import xunwrap
from xunwrap.spacetime import tiles

pytestmark = pytest.mark.filterwarnings("ignore:the default reference point")
GROUNDS = {"grid": {"shape": (64, 80)}, "points": {"shape": (128, 128), "scatterers": 0.2}}
on_both = pytest.mark.parametrize("ground", GROUNDS)


def simulated(ground="points", **options):
    return xunwrap.simulate_dates(**GROUNDS[ground] | {"dates": 24, "noise": 0.35} | options)


def wrong_share(out, truth, where=None):
    """Among the values in the largest component. Each date's own cycles are free."""
    where = out.conncomp == 1 if where is None else where
    cycles = np.rint((out.unwrapped_phase - truth) / (2 * np.pi)).where(where)
    usual = cycles.median([dim for dim in cycles.dims if dim not in ("time", "pair")])
    return float((cycles != usual).where(where).mean())


def as_pairs(data, shared):
    """With this date in every pair, and the earlier date first."""
    others, days = data.drop_isel(time=shared), data.time.values
    signs = xr.DataArray(np.where(others.time > days[shared], 1, -1), dims="time")
    pairs = (others[["phase", "true_phase"]] - data.isel(time=shared, drop=True)) * signs
    pairs.coords["bperp"] = "time", (signs * (others.bperp - data.bperp[shared])).values
    ends = np.sort([others.time.values, np.full(signs.size, days[shared])], axis=0)
    pairs = pairs.drop_vars("time").rename_dims(time="pair").assign_attrs(data.attrs)
    return pairs.assign_coords(reference_date=("pair", ends[0]), secondary_date=("pair", ends[1]))


@on_both
@pytest.mark.parametrize("motion", ["bowl", "earthquake", "slide"])
def test_the_result_is_the_input_on_the_true_cycles_and_noise_is_not_trusted(ground, motion):
    data = simulated(ground, motion=motion)
    out = data.unwrap.space_time().compute()
    assert abs(np.exp(1j * out.unwrapped_phase) - np.exp(1j * data.phase)).max() < 1e-4
    assert wrong_share(out, data.true_phase, (out.conncomp == 1) & data.is_signal) < 0.01
    assert (out.conncomp == 1).where(data.is_signal).mean() > 0.93
    assert (out.conncomp > 0)[1:].where(~data.is_signal).mean() < 0.2
    assert ((out.conncomp > 0) == (out.reliability > 0.9)).all()


@pytest.mark.parametrize("dates", [3, 4, 6, 12, 24])
def test_pure_noise_is_not_trusted_however_few_the_dates(dates):
    data = simulated(dates=dates, noise=9)
    assert (data.unwrap.space_time().conncomp[1:] > 0).mean() < 0.01


def test_a_travelling_trough_is_followed():
    data = simulated("grid", shape=(96, 96), motion="mine", noise=0.2, dates=14)
    out = data.unwrap.space_time().compute()
    in_trough = (data.true_phase[-1] > 20) & data.is_signal
    assert wrong_share(out, data.true_phase) < 0.01
    assert (out.conncomp == 1).where(in_trough).mean() > 0.5


@pytest.mark.parametrize(("ground", "tile"), [("grid", 32), ("grid", (64, 40)), ("points", 900)])
def test_tiles_agree_with_one_tile_and_are_stored_as_computed(ground, tile, tmp_path):
    data = simulated(ground, motion="earthquake", noise=0.6)
    if ground == "points":
        data = data.isel(point=np.random.default_rng(0).permutation(data.sizes["point"]))
    whole, lazy = data.unwrap.space_time().compute(), data.unwrap.space_time(tile=tile)
    tiled = lazy.compute()
    both = (whole.conncomp == 1) & (tiled.conncomp == 1)
    assert both.sum() > 0.97 * (whole.conncomp == 1).sum()
    assert wrong_share(tiled, whole.unwrapped_phase, both) < 0.001
    lazy.unwrap.to_zarr(tmp_path / "out.zarr", progress=False)
    xr.testing.assert_equal(xunwrap.open_stack(tmp_path / "out.zarr").compute(), tiled)


def test_the_coarse_solve_ties_ground_that_no_overlap_reaches():
    data = simulated("grid", shape=(32, 160), dates=14, noise=0.2)
    data["phase"] = data.phase - data.true_phase + (truth := 0.004 * data.true_phase)
    data["phase"] += (rate := 0.004 * (data.x - data.x[0]) / 40 * (data.time.dt.dayofyear - 6) / 12)
    data["phase"][..., 40:120] = np.nan
    out = data.unwrap.space_time(tile=32).compute()
    assert (out.conncomp == 1).where(data.phase.notnull()).mean() > 0.97
    assert wrong_share(out, truth + rate) == 0


def test_a_cluster_gives_the_same(tmp_path):
    lazy = simulated(dates=8).unwrap.space_time(tile=1500)
    expected = lazy.compute()
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None):
        lazy.unwrap.to_zarr(tmp_path / "out.zarr", progress=False)
    xr.testing.assert_equal(xunwrap.open_stack(tmp_path / "out.zarr").compute(), expected)


@pytest.mark.parametrize("shared", [0, 9, 23])
def test_pairs_may_share_any_date_and_come_in_any_order(shared):
    pairs = as_pairs(simulated(), shared).isel(pair=slice(None, None, -1)).transpose("point", ...)
    out = pairs.unwrap.space_time().compute()
    assert out.unwrapped_phase.dims == ("point", "pair")
    assert (out.conncomp == 1).mean() > 0.88
    assert wrong_share(out, pairs.true_phase) < 0.002


def test_missing_dates_and_values_and_duplicate_points():
    data = simulated()
    data = data.isel(point=np.r_[: data.sizes["point"], :500])
    data["phase"] = data.phase.where(np.random.default_rng(0).random(data.phase.shape) > 0.05)
    data["phase"][0], data["phase"][7], data["phase"][:, 11] = 0, np.nan, np.nan
    out = data.unwrap.space_time().compute()
    assert (out.unwrapped_phase.isnull() == data.phase.isnull()).all()
    assert not out.conncomp.where(data.phase.isnull(), 0).any()
    assert (out.conncomp == 1).mean() > 0.8
    assert wrong_share(out.drop_isel(time=7), data.true_phase) < 0.002


@pytest.mark.parametrize("count", [3, 60])
def test_points_on_one_line(count):
    truth = xr.DataArray(np.outer(np.arange(12), np.arange(count)) / 5, dims=("time", "point"))
    places = dict.fromkeys(("lat", "lon"), ("point", 1e-3 * np.arange(count)))
    truth = truth.assign_coords(time=pd.date_range("2024", periods=12, freq="12D"), **places)
    out = np.exp(1j * truth).unwrap.space_time().compute()
    assert wrong_share(out, truth, truth.notnull()) == 0
    assert (out.conncomp == (count > 3)).all()


@on_both
def test_no_data_at_all_gives_none(ground):
    out = (simulated(ground).phase * np.nan).unwrap.space_time(tile=300).compute()
    assert out.unwrapped_phase.isnull().all() and not out.conncomp.any()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda d: d.isel(time=[3]), "at least 3 dates"),
        (lambda d: d.isel(time=3), "at least 3 dates"),
        (lambda d: d.isel(point=[0, 1]), "at least 3 points"),
        (lambda d: d.isel(time=[0, 1, 1, 2]), "twice"),
        (lambda d: d.drop_vars("time"), "one image for each date"),
        (lambda d: d.drop_vars(["y", "x"]), "no places"),
        (lambda d: d.assign_coords(x=d.x.where(d.x > d.x.min())), "dropna"),
        (lambda d: d.assign_coords(bperp=d.bperp.where(d.bperp != 0)), "bperp is not known"),
        (lambda _: xunwrap.simulate_stack((8, 8)), "share one date"),
    ],
)
def test_bad_input_is_refused_at_once(spoil, words):
    with pytest.raises(ValueError, match=words):
        spoil(simulated(dates=5)).unwrap.space_time()


@pytest.mark.parametrize("ground", [*GROUNDS, "pairs"])
def test_the_velocity_is_true_and_the_same_every_time(ground):
    data = simulated("points" if ground == "pairs" else ground)
    out = (as_pairs(data, 5) if ground == "pairs" else data).unwrap.space_time().compute()
    series = out.unwrap.timeseries().compute()
    xr.testing.assert_identical(series, out.unwrap.timeseries().compute())
    at = {"y": float(series.reference_y), "x": float(series.reference_x)}
    truth = xr.Dataset(
        {"unwrapped_phase": data.true_phase, "mask": data.y + data.x > 0}, attrs=data.attrs
    )
    error = series.velocity - truth.unwrap.timeseries(reference=at).velocity.compute()
    assert error.notnull().mean() > 0.88
    assert abs(error - error.median()).quantile(0.95) < 0.006


def test_a_list_takes_any_reference_and_keeps_it():
    data = simulated(dates=8).rio.write_crs("EPSG:32614")
    out, at = data.unwrap.space_time().compute(), int(data.is_signal[0].argmax("point"))
    series = out.unwrap.timeseries(reference=at).compute()
    assert not series.displacement[:, at].any()
    by_place = out.unwrap.timeseries(reference={"y": float(data.y[at]), "x": float(data.x[at]) + 1})
    xr.testing.assert_equal(by_place.compute(), series)
    again = series.isel(time=slice(2, None)).unwrap.timeseries().compute()
    assert again.reference_x == data.x[at] and again.velocity[at] == 0
    box = [[-110, 10], [-90, 10], [-90, 20.59], [-110, 20.59], [-110, 10]]
    flat = out.unwrap.timeseries(reference={"type": "Polygon", "coordinates": [box]}, ramp=1)
    assert 0.2 < flat.reference_area.mean() < 0.8
    assert abs(flat.velocity.where(flat.reference_area).mean()) < 1e-3
    with pytest.raises(ValueError, match="near no point"):
        out.unwrap.timeseries(reference={"lon": 0, "lat": 0})


def test_a_list_is_reported_plotted_and_exported(tmp_path):
    out = simulated(dates=6).unwrap.space_time()
    stored, series = out.compute(), out.unwrap.timeseries()
    table = out.unwrap.report()
    assert table.index[1] == "20240118"
    np.testing.assert_allclose(table.labelled, (stored.conncomp > 0).mean("point"))
    drawn = series.unwrap.plot(points=7).axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, 1000 * series.displacement[:, 7], rtol=1e-6)
    assert np.isfinite(out.unwrap.plot().axes[0].images[0].get_array()).sum() > 1000
    for name in ("out.nc", "out.csv"):
        out.unwrap.export(tmp_path / name)
    xr.testing.assert_equal(xunwrap.open_stack(tmp_path / "out.nc").compute(), stored)
    assert (pd.read_csv(tmp_path / "out.csv").conncomp_20240118 == stored.conncomp[1]).all()
    with pytest.raises(ValueError, match="Zarr, NetCDF or CSV"):
        series.unwrap.export(tmp_path / "velocity.tif")


def test_real_points_come_out_the_same_from_every_other_date(sample_data):
    data = xunwrap.open_stack(sample_data / "psps_houston_points/west.nc")
    whole, half = (d.unwrap.space_time().compute() for d in (data, data.isel(time=np.s_[1::2])))
    whole = whole.sel(time=half.time)
    both = (half.conncomp == 1) & (whole.conncomp == 1)
    assert both.mean() > 0.8
    assert wrong_share(half, whole.unwrapped_phase, both) < 0.005


def test_a_point_without_the_first_date_is_never_labelled():
    data = simulated(dates=12)
    is_lacking = np.arange(data.sizes["point"]) % 7 == 0
    data["phase"][0, is_lacking] = np.nan
    labelled = (data.unwrap.space_time().conncomp > 0).values
    assert not labelled[:, is_lacking].any()
    assert labelled[:, ~is_lacking].mean() > 0.5


def test_an_interrupted_write_resumes_with_the_remaining_tiles(tmp_path, monkeypatch):
    data = simulated("grid", shape=(32, 96), dates=8)
    expected, store, stored = data.unwrap.space_time(tile=32).compute(), tiles._Tiles.__call__, []

    def counted(self, block, ties):
        if is_broken and block.core[1].start == 64:
            raise OSError("cut short")
        stored.append(block.core[1].start)
        return store(self, block, ties)

    monkeypatch.setattr(tiles._Tiles, "__call__", counted)
    is_broken = True
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="cut short"):
        data.unwrap.space_time(tile=32).unwrap.to_zarr(tmp_path / "out", progress=False)
    is_broken = False
    stored.clear()
    data.unwrap.space_time(tile=32).unwrap.to_zarr(tmp_path / "out", progress=False)
    assert stored == [64]
    xr.testing.assert_equal(xunwrap.open_stack(tmp_path / "out").compute(), expected)
