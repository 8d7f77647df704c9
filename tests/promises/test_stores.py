"""A store written by any release opens whole, resumes and takes pairs."""

import json
import os
import shutil
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr

import xunwrap
from tests.promises.record import HERE, KEPT_UP, ramps, write_complex
from xunwrap.cli import main
from xunwrap.solvers.flow import Flow
from xunwrap.store.zarr import older


@pytest.fixture(params=sorted(HERE.glob("*/stores.zip")), ids=lambda path: path.parent.name)
def stores(request, tmp_path):
    for archive in request.param.parent.glob("*.zip"):
        shutil.unpack_archive(archive, tmp_path)
    for times in tmp_path.glob("times.json"):
        for name, time in json.loads(times.read_text()).items():
            os.utime(tmp_path / name, ns=(time, time))
    return tmp_path


def recorded(path):
    if not path.exists():
        pytest.skip("this release has no such output")
    return path


def assert_keeps_its_values(stored, store, pairs=slice(3)):
    for name, values in np.load(store.with_suffix(".npz")).items():
        kept = stored[name].isel(pair=pairs, missing_dims="ignore")
        np.testing.assert_array_equal(kept, values[pairs] if "pair" in kept.dims else values, name)
    assert stored.rio.crs == "EPSG:32614"


def assert_holds_ramps(store, pairs):
    stored, stack = xunwrap.open_stack(store), ramps().isel(pair=slice(pairs))
    cycles = (stored.unwrapped_phase - stack.phase) / (2 * np.pi)
    assert (cycles.notnull() == stack.mask).all()
    assert abs(cycles - cycles.median(["y", "x"]).round()).max() < 1e-5
    assert ((stored.conncomp == 1) == stack.mask).all()
    np.testing.assert_array_equal(stored.bperp, stack.bperp)


@pytest.mark.parametrize("name", ["plain", "version_2", "closed", "series", "command", "points"])
@pytest.mark.parametrize("opener", [xr.open_zarr, xunwrap.open_stack])
def test_finished_stores_open_whole(stores, name, opener):
    store = recorded(stores / f"{name}.zarr")
    assert_keeps_its_values(opener(store), store)


@pytest.mark.parametrize("pairs", [slice(3, None), slice(None)])
@pytest.mark.parametrize(
    ("name", "options"), [("plain", {"overviews": [2]}), ("version_2", {"zarr_format": 2})]
)
def test_plain_stores_take_more_pairs(stores, name, options, pairs):
    store, out = stores / f"{name}.zarr", ramps().unwrap.coarse_fine(tile=16).isel(pair=pairs)
    summary = out.unwrap.to_zarr(store, append=True, **options)
    assert (summary.skipped, summary.written) == (3, 2)
    assert_keeps_its_values(xr.open_zarr(store), store)
    assert_holds_ramps(store, 5)


def test_the_command_adds_pairs_to_its_store(stores):
    store = stores / "command.zarr"
    ramps().to_zarr(stores / "input.zarr", zarr_format=2)
    assert main(["run", str(stores / "input.zarr"), "-o", str(store), "--append"]) == 0
    assert_keeps_its_values(xr.open_zarr(store), store)
    assert_holds_ramps(store, 5)
    np.testing.assert_array_equal(xr.open_zarr(store).coherence, ramps().coherence)


@pytest.mark.parametrize("name", KEPT_UP)
def test_an_output_that_is_kept_up_takes_new_pairs_without_the_old_input(stores, name, capsys):
    ramps().isel(pair=[3, 4]).to_zarr(stores / "input.zarr", zarr_format=2)
    output = str(recorded(stores / name))
    assert main(["run", str(stores / "input.zarr"), "-o", output, *KEPT_UP[name]]) == 0
    assert "5 pairs (3 already there)" in capsys.readouterr().out
    if name == "kept_series.zarr":
        velocity = xunwrap.open_stack(stores / name).velocity.values
        rise = 0.055 / (4 * np.pi) / 4 * 365.25 / 12
        np.testing.assert_allclose(np.diff(velocity[5:]), rise, rtol=1e-3)
    else:
        assert_holds_ramps(stores / name, 5)


def test_a_crop_of_a_result_takes_more_pairs(stores):
    out = ramps().unwrap.coarse_fine(tile=16).isel(x=slice(2, 22))
    store = recorded(stores / "cropped.zarr")
    is_older = xr.open_zarr(store).xunwrap_format < 3  # Its reliability differs from today's.
    with pytest.warns(UserWarning, match="3 pairs .* are kept") if is_older else nullcontext():
        summary = out.unwrap.to_zarr(store, append=True)
    assert (summary.skipped, summary.written) == (3, 2)
    assert_keeps_its_values(xr.open_zarr(store), store)


def test_a_store_with_the_extras_of_its_release_takes_more_pairs(stores):
    out = ramps().unwrap.coarse_fine(tile=16, extras=True)
    store = recorded(stores / "extras.zarr")
    assert out.unwrap.to_zarr(store, append=True).written == 2
    assert_keeps_its_values(xr.open_zarr(store), store)
    assert_holds_ramps(store, 5)


def test_a_work_area_of_loop_closure_resumes(stores, monkeypatch):
    recorded(stores / "unclosed.zarr.work")
    solved, solve = [], Flow.solve
    monkeypatch.setattr(Flow, "solve", lambda *args: solved.append(1) or solve(*args))
    out = ramps().isel(pair=slice(3)).unwrap.coarse_fine(tile=16)
    out.unwrap.close_loops().unwrap.to_zarr(stores / "unclosed.zarr")
    assert len(solved) == 4  # the tiles of one pair
    assert_holds_ramps(stores / "unclosed.zarr", 3)
    assert not (stores / "unclosed.zarr.work").exists()


def test_an_unfinished_store_opens_and_resumes_only_with_its_own_input(stores):
    store, stack = stores / "unfinished.zarr", ramps().isel(pair=slice(3))
    assert_keeps_its_values(xr.open_zarr(store, consolidated=False), store)
    with pytest.raises(ValueError, match="input has changed in the phase"):
        stack.assign(phase=stack.phase + 1).unwrap.coarse_fine(tile=16).unwrap.to_zarr(store)
    summary = stack.unwrap.coarse_fine(tile=16).unwrap.to_zarr(store)
    assert (summary.skipped, summary.written) == (2, 1)
    assert_keeps_its_values(xr.open_zarr(store), store, slice(2))
    assert_holds_ramps(store, 3)


def test_a_store_that_was_begun_with_the_earlier_default_tile_takes_pairs(stores, monkeypatch):
    if xr.open_zarr(stores / "plain.zarr").xunwrap_format > 1:
        pytest.skip("the default tile has not changed since")
    monkeypatch.setattr(older, "_DEFAULT_TILES", (16, 20))
    out = ramps().unwrap.coarse_fine(tile=20)
    assert out.unwrap.to_zarr(stores / "plain.zarr", append=True, overviews=[2]).written == 2
    assert_holds_ramps(stores / "plain.zarr", 5)


@pytest.mark.parametrize("conjugated", [False, True])
def test_complex_input_with_negative_zeros_is_recognised(stores, conjugated):
    command = write_complex(stores / "raw", 5)
    for path in (stores / "raw").glob("*.int") if conjugated else ():
        np.fromfile(path, "<c8").conj().tofile(path)
    assert main(command) == conjugated
    assert xunwrap.open_stack(stores / "complex.zarr").sizes["pair"] == (3 if conjugated else 5)
