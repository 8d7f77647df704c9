from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.callbacks import Callback
from dask.sizeof import sizeof
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

import xunwrap
from xunwrap import simulate
from xunwrap.pipeline import rounds, tiling
from xunwrap.pipeline.survey import UnwrappedTile


@pytest.fixture(scope="module")
def stack():
    return xunwrap.simulate_stack((100, 130), dates=3).drop_vars("true_phase")


@pytest.fixture(scope="module")
def expected(stack):
    return stack.unwrap.coarse_fine(tile=48).compute(scheduler="sync")


@pytest.fixture
def large(monkeypatch):
    """Treat every image as one that is too large to keep between the passes."""
    monkeypatch.setattr(tiling, "SMALL_IMAGE", 0)


def refuse(*args, **kwargs):
    raise AssertionError("something was computed")


def blank(pairs, side):
    shape, dims = (pairs, side, side), ("pair", "y", "x")
    phase = da.zeros(shape, np.float32, chunks=(1, 1024, 1024))
    return xr.Dataset({"phase": (dims, phase), "coherence": (dims, phase + 1)})


def test_the_call_computes_nothing_however_large_the_stack():
    with dask.config.set(scheduler=refuse):
        out = blank(200, 20_000).unwrap.coarse_fine()
    assert out.unwrapped_phase.data.chunksize == (1, 1024, 1024)


def test_the_graph_grows_linearly():
    def tasks(pairs, side):
        out = blank(pairs, side).unwrap.coarse_fine()
        return len(dict(out.__dask_graph__()))

    assert tasks(6, 4096) == 3 * tasks(2, 4096)
    assert 3.5 < tasks(2, 8192) / tasks(2, 4096) < 4.5


@settings(max_examples=8)
@given(st.integers(1, 3), st.integers(17, 100), st.integers(17, 130))
def test_chunks_do_not_matter(stack, expected, pairs, rows, columns):
    chunked = stack.chunk(pair=pairs, y=rows, x=columns)
    chunked["coherence"] = stack.coherence.chunk(x=rows)
    xr.testing.assert_identical(chunked.unwrap.coarse_fine(tile=48).compute(), expected)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda ds: ds,
        lambda ds: ds.chunk(40),
        lambda ds: ds.chunk(40).map(lambda layer: layer * 1, keep_attrs=True).chunk(30),
    ],
)
def test_spilling_gives_the_same_bits(stack, expected, large, prepare):
    xr.testing.assert_identical(prepare(stack).unwrap.coarse_fine(tile=48).compute(), expected)


@pytest.mark.parametrize("room", [True, False])
def test_only_tiles_that_disagree_are_surveyed_again(monkeypatch, tmp_path, room):
    phase = xr.DataArray(simulate.scene("fault", (256, 256), seed=1).interferogram, dims=("y", "x"))
    expected, solved, solve = phase.unwrap.coarse_fine(tile=32).compute(), [], rounds.solve_window
    monkeypatch.setattr(tiling, "SMALL_IMAGE", 0)
    monkeypatch.setattr(rounds, "solve_window", lambda *args: solved.append(1) or solve(*args))
    with dask.config.set({"temporary-directory": str(tmp_path if room else tmp_path / "absent")}):
        xr.testing.assert_identical(phase.unwrap.coarse_fine(tile=32).compute(), expected)
    assert 64 < len(solved) < 90 if room else len(solved) == 128
    assert not list(tmp_path.iterdir())


def test_a_spilled_tile_is_split_at_a_weak_link_without_a_second_survey(monkeypatch):
    phase = xr.DataArray(simulate.scene("river", (256, 256), seed=8).interferogram, dims=("y", "x"))
    expected, splits, split = (
        phase.unwrap.coarse_fine(tile=128).compute(),
        [],
        UnwrappedTile.without,
    )
    monkeypatch.setattr(tiling, "SMALL_IMAGE", 0)
    monkeypatch.setattr(rounds, "_solve_again", refuse)
    monkeypatch.setattr(UnwrappedTile, "without", lambda *args: splits.append(1) or split(*args))
    xr.testing.assert_identical(phase.unwrap.coarse_fine(tile=128).compute(), expected)
    assert splits


def test_a_cluster_gives_the_same_bits(stack, expected, large):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=2, processes=True, **options):
        for ds in (stack, stack.chunk(40).persist()):
            xr.testing.assert_identical(ds.unwrap.coarse_fine(tile=48).compute(), expected)


def test_one_pair_of_a_stack_reads_only_that_pair(stack, expected):
    read = set()

    def note(block, block_id):
        read.add(block_id[0])
        return block

    signal = stack.interferogram.chunk(pair=1, y=50)
    ds = stack.assign(
        interferogram=signal.copy(data=signal.data.map_blocks(note, meta=signal.data))
    )
    out = ds.unwrap.coarse_fine(tile=48).isel(pair=1).compute()
    xr.testing.assert_identical(out, expected.isel(pair=1))
    assert read == {1}


def test_a_file_that_xarray_opened_without_dask_stays_lazy(stack, expected, tmp_path):
    stack.to_zarr(tmp_path / "in.zarr", consolidated=False)
    ds = xr.open_zarr(tmp_path / "in.zarr", chunks=None, consolidated=False, decode_coords="all")
    out = ds.unwrap.coarse_fine(tile=48)
    assert not ds.interferogram.variable._in_memory
    np.testing.assert_array_equal(out.unwrapped_phase, expected.unwrapped_phase)


def test_no_image_waits_in_memory(large, monkeypatch):
    held = []
    monkeypatch.delattr(rounds.Spilled, "__sizeof__")

    def weigh(key, result, graph, state, worker):
        held.append(sum(map(sizeof, state["cache"].values())))

    phase = da.random.default_rng(0).normal(0, 0.1, (1024, 1024), chunks=128).astype(np.float32)
    out = xr.DataArray(phase, dims=("y", "x")).unwrap.coarse_fine(tile=128)
    with Callback(posttask=weigh):
        out.max().compute(scheduler="sync")
    assert max(held) < phase.nbytes / 2


@pytest.mark.parametrize(
    "opener",
    [xunwrap.open_stack, xr.open_zarr, partial(xr.open_zarr, chunks=None)],
    ids=["open_stack", "chunked", "unchunked"],
)
@pytest.mark.parametrize("method", ["coarse_fine", "close_loops"])
def test_naming_the_graph_reads_no_pixels(expected, large, tmp_path, monkeypatch, opener, method):
    """A cluster's client hashes the tasks of every graph that it sends."""
    expected.unwrap.to_zarr(tmp_path / "in.zarr", progress=False)
    stored = opener(tmp_path / "in.zarr")
    read, get = [], zarr.Array.__getitem__
    monkeypatch.setattr(
        zarr.Array, "__getitem__", lambda a, key: read.append(a.ndim) or get(a, key)
    )
    phase = getattr(stored.unwrap, method)().unwrapped_phase.data
    dask.base.tokenize(da.optimize(phase.dask, phase.__dask_keys__()))
    assert 3 not in read
    phase.compute()
    assert 3 in read


@pytest.mark.parametrize("dims", [("pair", "y", "x"), ("x", "pair", "y")])
def test_the_tiles_own_checksums_know_their_input(stack, large, tmp_path, dims):
    def store(ds, pairs):
        out = ds.transpose(*dims).isel(pair=pairs).unwrap.coarse_fine(tile=48)
        return out.unwrap.to_zarr(tmp_path / "out.zarr", append=True, progress=False)

    store(stack, [2, 1])
    assert store(stack, [0, 1, 2]).skipped == 2
    changed = stack.copy(deep=True)
    changed.interferogram[1, 99, 129] *= 2
    with pytest.raises(ValueError, match="changed in the phase of pair 20240106_20240223;"):
        store(changed, [0, 1, 2])
