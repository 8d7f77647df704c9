"""Stores of Icechunk and obstore, written from threads and from a cluster."""

import icechunk
import obstore.store
import pytest
import xarray as xr
from distributed import Client

import xunwrap

pytestmark = pytest.mark.filterwarnings("ignore:Object at .xunwrap-work")


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    if request.param == "threads":
        yield request.param
        return
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        yield request.param


@pytest.fixture(scope="module")
def stack():
    return xunwrap.simulate_stack((48, 64), dates=4)[["interferogram", "coherence"]].compute()


def assert_opens_as(store, expected):
    stored, expected = xunwrap.open_stack(store).compute(), expected.compute()
    for name in expected.variables:
        assert stored.variables[name].equals(expected.variables[name]), name


def test_a_session_is_written_appended_to_and_replaced_but_never_committed(
    scheduler, stack, tmp_path
):
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path)))
    out = stack.unwrap.coarse_fine(tile=32)
    first, closed = stack.isel(pair=[0]).unwrap.coarse_fine(tile=32), out.unwrap.close_loops()
    writes = [(first, {}), (out, {"append": True}), (closed, {"overwrite": True})]
    for commits, (data, mode) in enumerate(writes, 1):
        session = repository.writable_session("main")
        data.unwrap.to_zarr(session.store, progress=False, **mode)
        assert len(list(repository.ancestry(branch="main"))) == commits
        session.commit("pairs")
        assert_opens_as(repository.readonly_session("main").store, data)
    series = xunwrap.open_stack(repository.readonly_session("main").store).unwrap.timeseries()
    series.unwrap.to_zarr(session := repository.writable_session("main"), overwrite=True)
    assert "unwrapped_phase" not in xr.open_zarr(session.store, consolidated=False)
    session.commit("series")
    assert_opens_as(repository.readonly_session("main").store, series)


def test_a_store_of_obstore_is_written_appended_to_and_replaced(scheduler, stack, tmp_path):
    store, out = obstore.store.LocalStore(tmp_path), stack.unwrap.coarse_fine(tile=32)
    stack.isel(pair=[0]).unwrap.coarse_fine(tile=32).unwrap.to_zarr(store)
    assert out.unwrap.to_zarr(store, append=True).written == 5
    assert_opens_as(tmp_path, out)
    (closed := out.unwrap.close_loops()).unwrap.to_zarr(store, overwrite=True)
    assert_opens_as(tmp_path, closed)


def test_a_cluster_refuses_overviews_and_a_session_with_changes(stack, tmp_path):
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path)))
    out = stack.isel(pair=[0]).unwrap.coarse_fine(tile=32)
    out.unwrap.to_zarr(changed := repository.writable_session("main"), progress=False)
    with Client(n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        with pytest.raises(ValueError, match="commit them"):
            out.unwrap.to_zarr(changed, overwrite=True, progress=False)
        with pytest.raises(ValueError, match="cannot write overviews"):
            out.unwrap.to_zarr(repository.writable_session("main"), overviews=[2], progress=False)
    changed.commit("one pair")
    assert_opens_as(repository.readonly_session("main").store, out)
