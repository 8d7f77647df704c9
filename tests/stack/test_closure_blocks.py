import threading

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xunwrap
from tests.stack.stacks import CUBE, clean_stack, neighbours, spoiled


class Zeros:
    """A stored array of any size, which notes the windows that are read."""

    dtype, ndim = np.dtype("f4"), 3

    def __init__(self, shape):
        self.shape, self.reads = shape, []

    def __getitem__(self, key):
        window = np.broadcast_to(np.float32(0), self.shape)[key]
        self.reads.append(window.size)
        return window


def refuse(*args, **kwargs):
    raise AssertionError("something was computed")


def stack_of(phase):
    pairs = neighbours(phase.shape[0], 3)[: phase.shape[0]]
    return xr.Dataset({"unwrapped_phase": (CUBE, phase)}, clean_stack(pairs, (1, 1)).coords)


@pytest.fixture(scope="module")
def noisy():
    rng = np.random.default_rng(0)
    stack = spoiled(clean_stack(neighbours(5, 3), (150, 140)), (3, np.s_[50:135, 20:90], 1))
    shape = stack.unwrapped_phase.shape
    stack.unwrapped_phase.values += rng.normal(0, 0.9, shape)
    stack.unwrapped_phase.values[rng.random(shape) < 0.01] = np.nan
    return stack.assign(
        reliability=(CUBE, rng.uniform(0.7, 1, shape).astype("f4")),
        conncomp=(CUBE, (rng.random(shape) > 0.1).astype("u4")),
        coherence=(CUBE[1:], rng.random(shape[1:], "f4")),
    )


@pytest.fixture(scope="module")
def expected(noisy):
    return noisy.unwrap.close_loops().compute(scheduler="sync")


@pytest.mark.parametrize(
    "chunks", [{}, {"pair": 1, "y": 64, "x": 128}, {"pair": 4, "y": 37, "x": 50}]
)
def test_the_result_is_the_same_for_any_chunking(noisy, expected, chunks):
    xr.testing.assert_identical(noisy.chunk(chunks).unwrap.close_loops().compute(), expected)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The specified chunks")
@pytest.mark.parametrize("chunks", [None, {}, {"x": 33}])
def test_the_result_is_the_same_from_a_store(noisy, expected, chunks, tmp_path, monkeypatch):
    monkeypatch.setattr("xunwrap.stack.blocks._BLOCK_VALUES", 1)
    noisy.transpose("x", "pair", "y").to_zarr(tmp_path / "stack.zarr")
    closed = xr.open_zarr(tmp_path / "stack.zarr", chunks=chunks).unwrap.close_loops()
    assert closed.unwrapped_phase.data.chunksize == (64, 9, 64)
    xr.testing.assert_identical(closed.transpose(*CUBE).compute(), expected)


def test_the_result_is_the_same_on_a_cluster(noisy, expected):
    from distributed import Client

    with Client(n_workers=1, processes=False, dashboard_address=None):
        xr.testing.assert_identical(noisy.unwrap.close_loops().compute(), expected)


def test_the_files_of_open_stack_are_read_by_window(tmp_path, monkeypatch):
    monkeypatch.setattr("xunwrap.stack.blocks._BLOCK_VALUES", 1)
    stack = xunwrap.simulate_stack((70, 70), dates=3).true_phase.rename("unwrapped_phase")
    stack.unwrap.export(tmp_path, format="cog")
    closed = xunwrap.open_stack(tmp_path).unwrap.close_loops()
    assert closed.unwrapped_phase.data.chunksize == (3, 64, 64)
    np.testing.assert_array_equal(
        closed.unwrapped_phase, stack.unwrap.close_loops().unwrapped_phase
    )


def test_unwrapping_and_closing_are_lazy_together():
    stack = xunwrap.simulate_stack((40, 40), dates=3).chunk(pair=1)
    with dask.config.set(scheduler=refuse):
        closed = stack.unwrap.coarse_fine().unwrap.close_loops(reference=(5, 30))
    eager = stack.unwrap.coarse_fine().compute().unwrap.close_loops(reference=(5, 30))
    xr.testing.assert_equal(closed.compute(), eager.compute())


def test_a_huge_stored_stack_has_a_small_graph_and_is_read_by_window():
    source = Zeros((200, 20_000, 20_000))
    phase = da.from_array(source, (1, 2048, 2048), name="zeros", meta=np.empty((0, 0, 0), "f4"))
    with dask.config.set(scheduler=refuse):
        closed = stack_of(phase).unwrap.close_loops()
    assert not any(source.reads)
    cube = closed.unwrapped_phase.data
    assert cube.chunksize == (200, 256, 256)
    assert len(da.optimize(cube.dask, cube.__dask_keys__())) < 3 * cube.npartitions
    assert not cube[:, :10, :10].compute(scheduler="sync").any()
    assert max(source.reads) == 200 * 256**2
    assert sum(source.reads) < 4 * 200 * 256**2


def test_a_huge_computed_stack_has_small_blocks_too():
    phase = da.zeros((200, 20_000, 20_000), dtype="f4", chunks=(1, 2048, 2048))
    with dask.config.set(scheduler=refuse):
        closed = stack_of(phase).unwrap.close_loops()
    assert closed.unwrapped_phase.data.chunksize == (200, 256, 256)


def test_a_source_with_a_lock_is_read_only_under_that_lock():
    lock = threading.Lock()

    class Guarded(Zeros):
        def __getitem__(self, key):
            assert lock.locked()
            return super().__getitem__(key)

    phase = da.from_array(Guarded((6, 9, 9)), 9, "guarded", lock, meta=np.empty((0, 0, 0), "f4"))
    assert not stack_of(phase).unwrap.close_loops().unwrapped_phase.values.any()
