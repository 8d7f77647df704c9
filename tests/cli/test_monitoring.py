"""An archive that gains pairs week by week."""

import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import xunwrap
from xunwrap.cli import main
from xunwrap.read.band import Band

pytestmark = pytest.mark.filterwarnings("ignore:the default reference point")

DAYS = [str(np.datetime64("2024-01-01") + 12 * i).replace("-", "") for i in range(6)]
PAIRS = [(a, b) for b in range(6) for a in range(max(b - 2, 0), b)]
RATE = 0.02  # radians a column, in 12 days


def name(pair):
    return f"{DAYS[pair[0]]}_{DAYS[pair[1]]}"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


def deliver(*pairs, east=0.0, kind="phase", faster=1.0, hole=None):
    for a, b in pairs:
        y, x = np.indices((32, 40))
        phase = faster * RATE * (b - a) * (x + east) + 0.3 * (b - a) * y + 0.1
        phase = np.angle(np.exp(1j * phase)) if kind == "phase" else phase
        if hole:
            phase[hole] = np.nan
        place = {
            "crs": "EPSG:32611",
            "transform": rasterio.Affine(30, 0, 5e5 + 30 * east, 0, -30, 4e6),
        }
        with rasterio.open(
            f"in/{name((a, b))}.{kind}.tif", "w", "GTiff", 40, 32, 1, dtype="float32", **place
        ) as file:
            file.write(phase.astype("f4"), 1)


def run(*flags, output="out.zarr"):
    return main(["run", "in", "-o", output, "--append", "--wavelength", "0.0555", *flags])


def stack():
    return xunwrap.open_stack("in", wavelength=0.0555)


@pytest.fixture
def read(monkeypatch):
    """The pairs of which any pixel is read."""
    names, original = set(), Band.read
    monkeypatch.setattr(Band, "read", lambda b, w: names.add(b.file.name[:17]) or original(b, w))
    return names


@pytest.mark.parametrize("flags", [[], ["--timeseries"]])
def test_only_the_new_files_are_read_and_the_first(read, capsys, flags):
    deliver(*PAIRS[:7])
    assert run(*flags) == 0
    deliver(*PAIRS[7:])
    read.clear()
    assert run(*flags) == 0
    assert read == {name(pair) for pair in (PAIRS[0], *PAIRS[7:])}
    assert f"added {name(PAIRS[7])}, {name(PAIRS[8])}" in capsys.readouterr().out
    written = Path("out.zarr/zarr.json").stat().st_mtime_ns
    assert run(*flags) == 0
    assert Path("out.zarr/zarr.json").stat().st_mtime_ns == written


def test_python_trusts_the_size_and_time_of_a_file_and_reads_a_touched_one_once(read):
    deliver(*PAIRS[:4])
    stack().unwrap.coarse_fine().unwrap.to_zarr("out.zarr")
    os.utime(f"in/{name(PAIRS[2])}.phase.tif", (1, 1))
    for expected in ({name(PAIRS[2])}, set()):
        out = stack().unwrap.coarse_fine()
        read.clear()
        assert out.unwrap.to_zarr("out.zarr", append=True).skipped == 4
        assert read == expected


def test_a_changed_pair_and_one_on_another_grid_are_named_and_the_others_go_on(capsys):
    deliver(*PAIRS[:5])
    assert run() == 0
    before = xr.load_dataset("out.zarr").unwrapped_phase
    deliver(PAIRS[2], faster=3)
    deliver(PAIRS[5], east=0.4)
    deliver(PAIRS[6])
    assert run() == 3
    said = capsys.readouterr().err
    assert all(text in said for text in (name(PAIRS[2]), name(PAIRS[5]), "--replace-changed"))
    after = xr.load_dataset("out.zarr").unwrapped_phase
    assert after.sizes["pair"] == 6
    np.testing.assert_array_equal(after[:5], before)
    deliver(PAIRS[5])
    assert run() == 3
    assert run("--replace-changed") == 0
    assert f"replaced {name(PAIRS[2])}" in capsys.readouterr().out
    slope = xunwrap.open_stack("out.zarr").unwrapped_phase[2].diff("x")
    np.testing.assert_allclose(slope, 3 * RATE, atol=1e-4)


@pytest.mark.filterwarnings("always:.*no coherence was found")
def test_a_coherence_that_comes_late_for_a_stored_pair_is_noticed(capsys):
    deliver(*PAIRS[:4])
    assert run() == 0
    with rasterio.open(f"in/{name(PAIRS[2])}.phase.tif") as phase:
        profile = phase.profile
    with rasterio.open(f"in/{name(PAIRS[2])}.cor.tif", "w", **profile) as file:
        file.write(np.linspace(0.5, 0.9, 32 * 40, dtype="f4").reshape(1, 32, 40))
    assert run() == 1
    assert "'coherence' is (pair, y, x) float32 here, but absent" in capsys.readouterr().err


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("east", [-3, 2])
def test_a_shifted_frame_is_fitted_to_the_store(alone, east):
    deliver(*PAIRS[:2])
    stack().unwrap.coarse_fine().unwrap.to_zarr("out.zarr")
    for path in list(Path("in").iterdir()) if alone else ():
        path.unlink()
    deliver(PAIRS[2], east=east)
    out = stack().unwrap.coarse_fine()
    with pytest.warns(UserWarning, match="is cut to it"):
        assert out.unwrap.to_zarr("out.zarr", append=True).written == 1
    phase = xunwrap.open_stack("out.zarr").unwrapped_phase.values
    assert np.isnan(phase[2, 0]).tolist() == [not 0 <= x - east < 40 for x in range(40)]
    assert np.nanmin(np.cos(phase[2] - phase[0])) > 0.9999


def closed_in_python():
    stack().unwrap.close_loops().unwrap.to_zarr("out.zarr", append=True)


def series_in_python():
    series = stack().unwrap.coarse_fine().unwrap.close_loops().unwrap.timeseries()
    series.drop_vars("pair_count").assign_attrs(site="dam").unwrap.to_zarr("out.zarr", append=True)


def command(*words):
    def call():
        assert main([*words[:1], "in", "--append", "--wavelength", "0.0555", *words[1:]]) == 0

    return call


@pytest.mark.parametrize(
    ("kind", "update"),
    [
        ("unw", closed_in_python),
        ("phase", series_in_python),
        ("unw", command("run", "-o", "out.zarr", "--only-close-loops")),
        ("unw", command("timeseries", "-o", "out.zarr")),
        ("phase", command("run", "-o", "out.zarr", "--timeseries")),
    ],
)
def test_a_result_of_all_pairs_takes_new_ones_alone_and_keeps_its_reference(kind, update, capsys):
    deliver(*PAIRS[:5], kind=kind, hole=np.s_[:, 8:])
    update()
    before = xr.load_dataset("out.zarr")
    for path in list(Path("in").iterdir()):
        path.unlink()
    deliver(*PAIRS[5:], (2, 3), kind=kind, hole=np.s_[:, 8:])
    update()
    after = xunwrap.open_stack("out.zarr").compute()
    assert (after.reference_y, after.reference_x) == (before.reference_y, before.reference_x)
    assert set(after) == set(before)
    said = capsys.readouterr().out
    if "velocity" in after:
        assert after.sizes["time"] == 6
        rise = RATE * 0.0555 / (4 * np.pi) * 365.25 / 12
        np.testing.assert_allclose(after.velocity[:, :8].diff("x"), rise, rtol=1e-2)
        assert "the velocity moved by a median of 0.00 mm/yr" in said
    else:
        assert after.sizes["pair"] == len(PAIRS)
        assert "0.00% of the old pairs' pixels changed cycle" in said


@pytest.mark.parametrize("output", ["out.zarr", "velocity.tif"])
def test_a_pair_without_data_at_the_reference_is_left_out(capsys, output):
    deliver(*PAIRS[:5], hole=np.s_[:, 8:])
    assert run("--timeseries", output=output) == 0
    deliver(*PAIRS[5:7], faster=20)
    deliver(PAIRS[7], hole=np.s_[:, :8])
    assert run("--timeseries", output=output) == 3
    out, err = capsys.readouterr()
    assert f"{name(PAIRS[7])}: it has no data at the reference point" in err
    assert "the velocity moved by a median of" in out and "median of 0.00 mm/yr" not in out


def test_a_lost_chunk_of_the_kept_pairs_is_mended(tmp_path):
    deliver(*PAIRS[:5])
    assert run("--timeseries") == 0
    (tmp_path / "out.zarr.work/unwrapped.zarr/unwrapped_phase/c/3/0/0").unlink()
    deliver(*PAIRS[5:])
    assert run("--timeseries") == 0
    assert (xunwrap.open_stack("out.zarr").pair_count == len(PAIRS)).all()
