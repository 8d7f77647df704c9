"""The reference of a series, the terms that are fitted, and fitting anew."""

import csv
import json

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from pyproj import Transformer

import xunwrap
from tests.series.test_trust import SCALE, stack_of
from tests.stack.stacks import TAU, neighbours
from xunwrap.cli import main
from xunwrap.read.facts import AWAY

YEARS = np.arange(45) * 12 / 365.25
Y, X = np.indices((24, 32))
BOWL = np.exp(-((Y - 12) ** 2 + (X - 16) ** 2) / 12) * (abs(X - 16) < 9)
STABLE = xr.DataArray(abs(X - 16) >= 9, dims=("y", "x"))
HEIGHT = 500 + 300 * np.sin(X / 3) * np.cos(Y / 4)
BASELINES = np.random.default_rng(0).normal(0, 90, YEARS.size)
STEP = "2024-09-01"
TO_DEGREES = Transformer.from_crs(32614, 4326, always_xy=True).transform


def located(metres):
    pairs = neighbours(YEARS.size, 2)
    stack = stack_of(metres / SCALE, pairs).assign_coords(
        y=2e6 - 30.0 * np.arange(24),
        x=5e5 + 30.0 * np.arange(32),
        bperp=("pair", np.diff(BASELINES[pairs])[:, 0]),
    )
    attrs = {"slant_range": 8e5, "incidence": 30, "sign_convention": AWAY}
    return stack.assign(height=(("y", "x"), HEIGHT)).assign_attrs(attrs).rio.write_crs(32614)


@pytest.fixture
def sinking():
    """Still for the first 20 dates."""
    return located(0.1 * (YEARS - YEARS[20]).clip(0)[:, None, None] * BOWL)


def west():
    ring = [
        TO_DEGREES(5e5 + x, 2e6 + y) for x, y in [(-99, 99), (135, 99), (135, -999), (-99, -999)]
    ]
    return {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}


@pytest.mark.parametrize("refit", [False, True])
def test_every_term_is_found_under_ramps_and_a_delay_with_height(refit):
    rng, after = np.random.default_rng(1), np.arange(YEARS.size) > 20
    motion = 0.05 * YEARS + 0.03 * after + 0.01 * np.sin(TAU * YEARS + 1)
    metres = (motion - 12 * BASELINES / 4e5)[:, None, None] * BOWL
    screens = [Y / 24, X / 32, X * Y / 700, HEIGHT / 500]
    stack = located(metres + np.tensordot(rng.normal(0, 0.01, (YEARS.size, 4)), screens, 1))
    data = stack.unwrap.timeseries(reference=(3, 3)).compute() if refit else stack
    terms = {"steps": [STEP], "periods": [1], "dem_error": True, "vertical": True}
    series = data.unwrap.timeseries(reference=STABLE, ramp=2, height_delay=True, **terms).compute()
    for fitted in (series, series.unwrap.timeseries()):
        expected = {"velocity": 0.05, "step": 0.03, "periodic_amplitude": 0.01, "dem_error": 12}
        for name, size in (expected | {"vertical_velocity": -0.05 / np.cos(np.pi / 6)}).items():
            np.testing.assert_allclose(fitted[name].squeeze(), size * BOWL, atol=abs(size) / 1e3)
        expected = (motion - motion[0])[:, None, None] * BOWL
        np.testing.assert_allclose(fitted.displacement, expected, atol=1e-5)


@pytest.mark.parametrize("closes", [False, True])
def test_the_mean_of_an_area_is_0_at_each_date(closes):
    stack = located(np.random.default_rng(0).normal(0, 0.002, (YEARS.size, 24, 32)))
    if closes:
        stack = stack.unwrap.close_loops(reference=west())
        pairs = stack.unwrap.to_displacement(reference=True)
        assert abs(pairs[..., :5].mean(["y", "x"])).max() < 1e-8
    series = stack.unwrap.timeseries(reference=None if closes else west()).compute()
    np.testing.assert_array_equal(series.reference_area, X < 5)
    assert abs(series.displacement[..., :5].mean(["y", "x"])).max() < 1e-8


def test_longitude_and_latitude_find_their_pixel_on_any_grid(sinking):
    lon, lat = TO_DEGREES(*np.meshgrid(sinking.x, sinking.y))
    point = {"lon": lon[5, 7], "lat": lat[5, 7]}
    series = sinking.unwrap.timeseries(reference=point)
    assert (series.reference_y, series.reference_x) == (sinking.y[5], sinking.x[7])
    radar = sinking.drop_vars(["y", "x", "spatial_ref"])
    for wrong in (point, {"y": 18.3, "x": 20.7}):
        with pytest.raises(ValueError, match="not georeferenced"):
            radar.unwrap.timeseries(reference=wrong)
    radar = radar.assign(longitude=(("y", "x"), lon), latitude=(("y", "x"), lat))
    assert radar.unwrap.timeseries(reference=point).reference_x == 7
    for data in (radar, sinking):
        with pytest.raises(ValueError, match="outside the image"):
            data.unwrap.timeseries(reference={"lon": lon[5, 7], "lat": lat[5, 7] + 0.1})


def test_the_reference_of_the_input_is_kept_through_closure_and_a_correction(sinking):
    stack = sinking.drop_vars(["y", "x", "spatial_ref"]).assign_attrs(REF_Y="4", REF_X="2")
    closed = stack.unwrap.close_loops().compute().unwrap.close_loops().compute()
    closed["unwrapped_phase"] = closed.unwrapped_phase + closed.bperp / 30
    series = closed.unwrap.timeseries().compute()
    assert (series.reference_y, series.reference_x, series.reference_y.chosen_by) == (4, 2, "input")
    assert abs(series.displacement.where(STABLE)).max() < 1e-6


def test_a_crop_keeps_a_reference_that_lies_outside_it(sinking):
    for stack in (sinking, sinking.drop_vars(["y", "x", "spatial_ref"])):
        closed, crop = stack.unwrap.close_loops(reference=(10, 2)).compute(), {"x": slice(13, 30)}
        whole, part = closed.unwrap.timeseries().isel(crop), closed.isel(crop).unwrap.timeseries()
        np.testing.assert_allclose(part.velocity, whole.velocity, atol=1e-6)


def test_a_default_reference_on_moving_ground_is_warned_of(sinking):
    stack = sinking.assign(coherence=(("y", "x"), 0.3 + 0.69 * BOWL))
    with pytest.warns(UserWarning, match="moves by .* against most of the map"):
        stack.unwrap.timeseries().compute()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ramp": 1}, "stable ground"),
        ({"ramp": 3}, "ramp must be"),
        ({"steps": ["2030-01-01"]}, "outside the dates"),
        ({"steps": [STEP, "2024-09-02"]}, "cannot tell"),
        ({"periods": [0]}, "above 0"),
        ({"reference": STABLE * 1.0}, "True or False"),
        ({"reference": STABLE & False}, "no pixel"),
        ({"reference": xr.DataArray(X == 1, dims=("y", "x")), "ramp": 1}, "do not spread"),
    ],
)
def test_mistakes_are_named(sinking, options, words):
    with pytest.raises(ValueError, match=words):
        sinking.unwrap.timeseries(**{"reference": (0, 0), **options}).compute()


def read_velocity(series, path):
    series.unwrap.export(path, overwrite=True)
    with rasterio.open(path) as raster:
        return raster.read(1)


def test_a_velocity_that_is_not_that_of_its_displacements_is_fitted_anew(sinking, tmp_path):
    lazy, path = sinking.unwrap.timeseries(reference=(0, 0)), tmp_path / "v.tif"
    series, later = lazy.compute(), {"time": slice(20, None)}
    np.testing.assert_allclose(read_velocity(lazy.isel(later), path), 0.1 * BOWL, atol=1e-6)
    with pytest.warns(UserWarning, match="fitted anew"):
        np.testing.assert_allclose(read_velocity(series.isel(later), path), 0.1 * BOWL, atol=1e-6)
    with pytest.warns(UserWarning, match="fitted anew"):
        halved = series.assign(displacement=series.displacement / 2)
        np.testing.assert_allclose(read_velocity(halved, path), series.velocity / 2, atol=1e-6)
    in_mm = series.assign(velocity=(1000 * series.velocity).assign_attrs(units="mm/yr"))
    np.testing.assert_allclose(read_velocity(in_mm, path), series.velocity, atol=1e-6)
    with pytest.raises(ValueError, match="multiplied"):
        (series[["displacement", "velocity", "temporal_coherence"]] * 1000).unwrap.plot()


def test_a_table_has_the_histories_and_keeps_names_as_text(sinking, tmp_path):
    series = sinking.unwrap.timeseries(reference=(0, 0), steps=[STEP]).compute()
    lon, lat = TO_DEGREES(float(series.x[16]), float(series.y[12]))
    names = ['Well "7", süd', "=1+1"]
    series.unwrap.export(
        path := tmp_path / "t.csv", points=[{"lon": lon, "lat": lat, "name": n} for n in names]
    )
    with path.open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["name"] for row in rows] == [names[0], "'=1+1"]
    found = [
        float(rows[0][key])
        for key in ("lon", "velocity_mm_per_year", "step_20240901_mm", "D20250612")
    ]
    at = series.isel(y=12, x=16)
    np.testing.assert_allclose(
        found, [lon, 1e3 * at.velocity, 1e3 * at.step[0], 1e3 * at.displacement[-1]], 1e-5
    )
    assert len(path.with_suffix(".csvt").read_text().split(",")) == len(rows[0])
    series["velocity"][:20] = np.nan
    series.unwrap.export(path, overwrite=True)
    assert len(path.read_text().splitlines()) == 1 + 4 * 32


def test_a_plot_takes_limits_units_a_sign_and_a_title(sinking):
    series = sinking.unwrap.timeseries(reference=STABLE).compute()
    figure = series.unwrap.plot(limits=3, units="cm", sign="towards", title="$5 a year")
    on_map, histories = figure.axes[:2]
    np.testing.assert_allclose(on_map.images[0].get_array(), -100 * series.velocity)
    assert (on_map.images[0].get_clim(), figure.get_suptitle()) == ((-3, 3), "$5 a year")
    assert on_map.get_title() == "positive is towards the satellite"
    rise = np.diff(histories.lines[1].get_ydata()[[0, -1]]) / YEARS[-1]
    assert rise == pytest.approx(-100 * series.velocity[12, 16].item(), rel=1e-3)


def test_the_command_keeps_an_area_through_an_append_and_sums_up(sinking, tmp_path, capsys):
    (area := tmp_path / "west.geojson").write_text(json.dumps(west()))
    noise = located(np.random.default_rng(0).normal(0, 0.002, (YEARS.size, 24, 32)))
    stack = sinking.assign(unwrapped_phase=sinking.unwrapped_phase + noise.unwrapped_phase)
    output = tmp_path / "series.zarr"
    for count, flags in ((41, ["--reference", str(area)]), (87, [])):
        stack.isel(pair=slice(count)).to_netcdf(source := tmp_path / f"{count}.nc")
        command = ["timeseries", str(source), "-o", str(output), "--append", "--dem-error"]
        assert main([*command, *flags]) == 0
        said, series = capsys.readouterr().out, xunwrap.open_stack(output)
        assert "100.0% of the pixels with data have a velocity" in said and "an area" in said
        assert abs(series.displacement[..., :5].mean(["y", "x"])).max() < 1e-8
    assert series.sizes["time"] == YEARS.size


def test_a_dem_and_the_incidence_are_read_from_the_folder(sinking, tmp_path):
    sinking.isel(pair=slice(3)).drop_vars("height").drop_attrs(deep=False).unwrap.export(
        tmp_path, format="cog"
    )
    sinking.height.astype("f4").rio.to_raster(tmp_path / "scene_dem.tif")
    xr.full_like(sinking.height, np.radians(55), "f4").rio.to_raster(
        tmp_path / "scene_lv_theta.tif"
    )
    stack = xunwrap.open_stack(tmp_path)
    np.testing.assert_allclose(stack.height, HEIGHT, rtol=1e-6)
    np.testing.assert_allclose(stack.incidence, 35, rtol=1e-6)
    given = xunwrap.open_stack(tmp_path, height=False, incidence=20)
    assert given.attrs["incidence"] == 20 and not {"height", "incidence"} & set(given)


def test_unlabelled_pixels_can_be_left_out_of_a_displacement(sinking):
    stack = sinking.assign(conncomp=STABLE * 1)
    assert (stack.unwrap.to_displacement(labelled=True).notnull() == STABLE).all()
