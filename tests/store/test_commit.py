"""One writer at a time, protection of inputs and old results, and resuming loop closure."""

import json
import signal
import threading
from contextlib import contextmanager
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xunwrap
from tests.store.stand_in import assert_holds, failing, files, inputs, result
from xunwrap.api import closure
from xunwrap.api.saving import to_zarr
from xunwrap.store.commit import claim
from xunwrap.store.commit.folder import Folder
from xunwrap.store.zarr.summary import FailedPairsError


def test_a_second_writer_is_refused_by_name(tmp_path):
    refusals = []

    def write_again(_):
        with pytest.raises(FileExistsError, match=r"being written by .* \(process \d+") as caught:
            to_zarr(result(), tmp_path / "out", overwrite=True)
        refusals.append(caught.value)

    to_zarr(result(tile=64, hook=write_again), tmp_path / "out")
    assert len(refusals) == 4
    assert_holds(tmp_path / "out", result())


def test_an_unrenewed_claim_from_another_machine_expires(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "LEASE_SECONDS", 0.3)
    monkeypatch.setattr(claim, "RENEWAL_SECONDS", 0.05)
    owner = {"user": "u", "host": "node7", "machine": "node7", "pid": 1, "since": "today"}
    (tmp_path / "out.work").mkdir()
    (tmp_path / "out.work" / f"{claim.PREFIX}1.json").write_text(json.dumps(owner))
    with pytest.warns(UserWarning, match="node7"):
        to_zarr(result(tile=64), tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_an_input_behind_a_link_and_a_lock_is_not_replaced(tmp_path):
    to_zarr(result(tile=64), tmp_path / "in")
    (tmp_path / "link").symlink_to(tmp_path / "in")
    before, lock = files(tmp_path / "in"), threading.Lock()
    phase = xr.open_zarr(tmp_path / "link").unwrapped_phase
    phase.data = phase.data.map_blocks(lambda block: lock and block, dtype="f4")
    with pytest.raises(ValueError, match="itself"):
        to_zarr(phase, tmp_path / "in", overwrite=True)
    assert files(tmp_path / "in") == before


def test_overwriting_keeps_the_old_store_and_the_finished_pairs(tmp_path):
    to_zarr(result(tile=64), store := tmp_path / "out")
    before = files(store)
    with pytest.raises(FailedPairsError):
        to_zarr(result(tile=64, nlooks=9, hook=failing(3)), store, overwrite=True)
    assert files(store) == before
    assert to_zarr(result(tile=64, nlooks=9), store, overwrite=True).skipped == 3
    assert_holds(store, result(nlooks=9))


def test_attributes_and_coordinates_of_pairs_are_compared(tmp_path):
    out = result(tile=64).assign_attrs(wavelength=0.0555)
    to_zarr(out.isel(pair=[0, 1]), tmp_path)
    with pytest.raises(ValueError, match=r"wavelength is 0\.236 here"):
        to_zarr(out.assign_attrs(wavelength=0.236), tmp_path, append=True)
    with pytest.raises(ValueError, match="bperp"):
        to_zarr(out.assign_coords(bperp=out.bperp + 1), tmp_path, append=True)


def test_the_options_of_a_custom_solver_are_recorded():
    def solver(axis):
        return lambda igram, corr, nlooks: np.unwrap(np.angle(igram), axis=axis)

    stack = xunwrap.simulate_stack((16, 16), dates=2)
    first, same, other = (stack.unwrap.coarse_fine(fine=solver(n)).options for n in (0, 0, 1))
    assert first == same != other


def test_a_file_that_is_replaced_during_its_pair_fails_that_pair(tmp_path):
    inputs(2).to_netcdf(source := tmp_path / "in.nc", engine="h5netcdf")
    with xr.open_dataset(source) as data, pytest.raises(FailedPairsError, match="changed while"):
        to_zarr(result(data, 64, hook=lambda _: source.touch()), tmp_path / "out")


def test_the_record_of_finished_pairs_grows_linearly(tmp_path, monkeypatch):
    put, sizes = Folder._put, []
    monkeypatch.setattr(Folder, "_put", lambda *args: sizes.append(len(args[2])) or put(*args))
    totals = []
    for pairs in (16, 64):
        sizes.clear()
        to_zarr(result(inputs(pairs, (2, 2))), tmp_path / str(pairs), progress=False)
        totals.append(sum(sizes))
    assert totals[1] < 4.4 * totals[0]


def test_closure_after_unwrapping_resumes_block_by_block(tmp_path, monkeypatch):
    monkeypatch.setattr("xunwrap.stack.blocks._BLOCK_VALUES", 1)
    data = inputs(3, (20, 150)).drop_vars("pair")
    data["reference_date"] = ("pair", data.reference_date.values[[0, 1, 0]])
    data["secondary_date"] = ("pair", data.secondary_date.values[[0, 1, 1]])
    original, tiles, blocks, limit = closure.correct_block, [], [], [2]

    def counted(*args):
        if len(blocks) == limit[0]:
            raise OSError("interrupted")
        blocks.append(1)
        return original(*args)

    def closed(hook=None):
        return result(data, 256, hook=hook).unwrap.close_loops(reference=(18, 30))

    expected = closed().compute()
    monkeypatch.setattr(closure, "correct_block", counted)
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="interrupted"):
        to_zarr(closed(tiles.append), tmp_path / "out")
    limit[0] = 3
    to_zarr(closed(tiles.append), tmp_path / "out")
    assert (sorted(tiles), len(blocks)) == ([0, 1, 2], 3)
    assert_holds(tmp_path / "out", expected)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    with pytest.raises(FileExistsError):
        to_zarr(closed(tiles.append), tmp_path / "out")
    assert len(tiles) == 3


@pytest.mark.parametrize("dates_in_a_chunk", [1, -1])
def test_a_time_series_is_stored_and_counted_in_dates(tmp_path, dates_in_a_chunk):
    cube = da.random.default_rng(0).random((3, 20, 30), chunks=(dates_in_a_chunk, 16, 16))
    series = xr.Dataset(
        {"displacement": (("time", "y", "x"), cube), "velocity": (("y", "x"), cube.mean(0))},
        {"time": pd.date_range("2020-01-01", periods=3)},
    )
    assert "3 dates" in str(to_zarr(series, tmp_path))
    assert_holds(tmp_path, series)


@contextmanager
def files_of_at_most(size):
    resource = pytest.importorskip("resource")
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limit((size, before[1]))
    try:
        yield
    finally:
        limit(before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.filterwarnings("ignore:export to MintPy")
@pytest.mark.parametrize("format", ["cog", "netcdf", "isce2", "roipac", "mintpy"])
def test_an_export_to_a_full_disk_keeps_the_old_files(tmp_path, format):
    data = inputs(2, (600, 600) if format == "cog" else (99, 99)).rename(phase="unwrapped_phase")
    paths = data.unwrap.export(tmp_path / "out", format=format)
    before, largest = files(tmp_path), max(path.stat().st_size for path in paths)
    for room in (largest // 2, largest - 2000):
        with files_of_at_most(room), pytest.raises(OSError, match="could not write"):
            data.unwrap.export(tmp_path / "out", format=format, overwrite=True)
        assert files(tmp_path) == before


def test_a_writer_that_has_lost_its_claim_writes_no_more_pixels(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "RENEWAL_SECONDS", 3600)

    def suspended(_):
        for path in tmp_path.glob(f"a.work/{claim.PREFIX}*"):
            path.unlink()
        claim._last_seen.clear()

    with pytest.raises(OSError, match="lost its claim"):
        to_zarr(result(hook=suspended), tmp_path / "a")
    assert not list(tmp_path.glob("a/*/c/*/*/*"))
