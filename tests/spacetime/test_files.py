"""Linked phases and points, as their producers write them."""

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import xunwrap
from xunwrap.cli import main

DATA = xunwrap.simulate_dates((40, 48), dates=8, noise=0.1)
POINTS = xunwrap.simulate_dates((64, 64), dates=10, noise=0.1, scatterers=0.3)
DAYS = DATA.time.dt.strftime("%Y%m%d").values.tolist()
QUALITY = np.full((40, 48), 0.9, "f4")


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tiff(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    grid = {"crs": "EPSG:32611", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6), "nodata": 0}
    with rasterio.open(path, "w", "GTiff", 48, 40, 1, dtype=values.dtype, **grid) as raster:
        raster.write(values, 1)


def dolphin(work, first=0):
    for day, phase in list(zip(DAYS, DATA.phase.values))[first:]:
        tiff(work / f"linked_phase/{day}.slc.tif", 30 * np.exp(-1j * phase))
    span = f"{DAYS[first]}_{DAYS[-1]}"
    tiff(work / f"linked_phase/compressed_{DAYS[0]}_{span}.tif", QUALITY * 1j)
    tiff(work / f"linked_phase/temporal_coherence_{span}.tif", QUALITY / 2)
    tiff(work / f"linked_phase/temporal_coherence_average_{span}.tif", QUALITY)
    return work


def for_spurt(work):
    for day, phase in zip(DAYS[1:], DATA.phase.values[1:]):
        tiff(work / f"{DAYS[0]}_{day}.int.tif", np.exp(1j * phase))
    tiff(work / "temporal_coherence.tif", QUALITY)
    return work


def miaplpy(work):
    work.mkdir()
    with h5py.File(work / "phase_series.h5", "w") as file:
        file["phase"], file["temporalCoherence"] = -DATA.phase.values, [QUALITY / 2, QUALITY]
        file["date"], file["bperp"] = np.array(DAYS, "S8"), DATA.bperp.values
        file.attrs.update(FILE_TYPE="timeseries", WAVELENGTH=str(DATA.wavelength))
    return work / "phase_series.h5"


@pytest.mark.parametrize("imitate", [dolphin, lambda w: dolphin(w, 1), for_spurt, miaplpy])
def test_linked_phases_give_the_true_motion_with_its_sign(imitate, tmp_path):
    source = imitate(tmp_path / "work")
    stack = xunwrap.open_stack(source)
    assert (stack.coherence == QUALITY).all() and stack.sign_convention.startswith("positive is")
    flags = ["--space-time", "--timeseries", "--reference", "1,2", "--wavelength", "0.05546"]
    assert main(["run", str(source), "-o", "series.zarr", *flags]) == 0
    series = xunwrap.open_stack("series.zarr")
    truth = (DATA.true_phase - DATA.true_phase[:, 1, 2]).values * DATA.wavelength / (4 * np.pi)
    assert (series.time.values == DATA.time.values).all()
    np.testing.assert_allclose(series.displacement, truth, atol=0.005)


@pytest.mark.parametrize(("format", "name"), [("dolphin", "work"), ("mintpy", "ifgramStack.h5")])
@pytest.mark.filterwarnings("ignore:export to MintPy")
def test_formats_of_pairs_get_those_from_the_first_date(format, name, tmp_path):
    for_spurt(dolphin(tmp_path / "work") / "interferograms")
    flags = ["--space-time", "--format", format, "--wavelength", "0.05", "--nlooks", "9"]
    assert main(["run", "work", "-o", name, *flags]) == 0
    pairs = xunwrap.open_stack(name, kind="unwrapped")
    assert (pairs.secondary_date.values == DATA.time.values[1:]).all()
    error = pairs.unwrapped_phase.values - DATA.true_phase.values[1:]
    assert np.abs(error - np.median(error, axis=(1, 2), keepdims=True)).max() < 1.5
    assert pairs.conncomp.mean() > 0.99


def test_bursts_and_flags_that_have_no_use_are_refused(tmp_path, capsys):
    dolphin(tmp_path / "a"), dolphin(tmp_path / "b")
    with pytest.raises(ValueError, match="give one of them"):
        xunwrap.open_stack(".")
    assert xunwrap.open_stack("a", start=DAYS[2], end=DAYS[5]).sizes["time"] == 4
    assert main(["run", "a", "-o", "out.zarr", "--space-time", "--append"]) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["sd_phase", "sd_complex", "complex", "without mother"])
def test_depsi(name):
    phase = -POINTS.phase.values.T
    own = np.random.default_rng(0).uniform(-3, 3, (len(phase), 1))
    layers = {"sd_phase": phase, "sd_complex": np.exp(1j * phase)}
    layers = {name: layers[name]} if name in layers else {"sd_phase": phase} if " " in name else {}
    layers = {"complex": np.exp(1j * (phase + own)), "phase": phase + own} | layers
    layers["h2ph"] = POINTS.bperp.values / 5e5 + 0 * phase
    places = {"lat": ("space", POINTS.y.values / 1e5), "lon": ("space", POINTS.x.values / 1e5)}
    matrix = xr.Dataset({k: (("space", "time"), v) for k, v in layers.items()} | places)
    matrix = matrix.assign_coords(time=POINTS.time.values).assign_attrs(ps_sd_mother=DAYS[0])
    matrix.isel(time=slice(" " in name, None)).to_zarr("stm.zarr", zarr_format=2)
    out = xunwrap.open_stack("stm.zarr").unwrap.space_time().compute()
    assert '"heights": true' in out.options
    error = (out.unwrapped_phase.values[-9:] - POINTS.true_phase.values[1:])[:, POINTS.is_signal[0]]
    assert np.mean(np.abs(error - np.median(error, axis=1, keepdims=True)) < 1) > 0.99


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
@pytest.mark.filterwarnings("always:the input is a series")
def test_a_table_with_a_cycle_jump_is_mended(dialect, capsys):
    points = POINTS.isel(point=POINTS.is_signal.values[0])
    true = points.true_phase.values.T * POINTS.wavelength / (4 * np.pi) * 1000
    table = pd.DataFrame(true.copy(), columns=points.time.dt.strftime("D%Y%m%d").values)
    table.iloc[5, 4:] += POINTS.wavelength / 2 * 1000
    table = table.assign(Northing=points.y.values, Easting=points.x.values, id="=1+1")
    table.to_csv("in.csv", index=False, **dialect)
    with pytest.warns(UserWarning, match="taken as millimetres"):
        assert xunwrap.open_stack("in.csv").displacement.shape == true.T.shape
    flags = ["--space-time", "--timeseries", "--reference", "0", "--units", "mm"]
    assert main(["run", "in.csv", "-o", "out.csv", "--wavelength", "0.05546", *flags]) == 0
    assert "wrapped and unwrapped anew" in capsys.readouterr().err
    out = xunwrap.open_stack("out.csv")
    assert out["name"][0] == "'=1+1"
    at = np.flatnonzero((out.y == points.y[5]) & (out.x == points.x[5]))[0]
    np.testing.assert_allclose(1000 * out.displacement[:, at], true[5] - true[0], atol=0.01)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not a table"),
        ("lat,lon,20200101\n1,2,3", "is no series"),
        ("a,20200101,20200113\n1,2,3", "does not place"),
        ("y,x,20200101,20200113\n1,2,3,four", "text where a number"),
        ("y,x,20200101,d20200101\n1,2,3,4", "two columns"),
        ("y,x,20200101,20201301\n1,2,3,4", "is no date"),
    ],
)
def test_a_bad_table_is_refused(text, words, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        xunwrap.open_stack("bad.csv")


def test_real_tables(sample_data):
    stamps = xunwrap.open_stack(sample_data / "stamps_maoxian/Maoxian_PS.csv")
    assert dict(stamps.sizes) == {"time": 41, "point": 97}
    assert str(stamps.time.values[0])[:10] == "2014-11-25"
    assert stamps.displacement[0, 0] == np.float32(0.002618124)
    delft = xunwrap.open_stack(sample_data / "stmtools_amsterdam/example.csv")
    assert delft.displacement[1, 0] == np.float32(0.0018) and delft.h2ph.dims == ("time",)


def test_a_list_may_be_longer_than_any_side_of_an_image():
    along = "point", np.arange(1_100_000.0)
    data = xr.Dataset(
        {"unwrapped_phase": (("time", "point"), [along[1]])}, {"y": along, "x": along}
    )
    data.unwrap.to_zarr("long.zarr", progress=False)
    xr.testing.assert_equal(xunwrap.open_stack("long.zarr").compute(), data)
