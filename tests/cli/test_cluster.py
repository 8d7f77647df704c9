"""Real processes: clusters on the loopback interface, and kills."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import dask
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xunwrap
from tests.store.stand_in import assert_holds, failing, files, result
from xunwrap.cli import main


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The command for an input of several tiles a pair, and what an uninterrupted run writes."""
    folder = tmp_path_factory.mktemp("job")
    stack = xunwrap.simulate_stack(shape=(150, 200), dates=5).drop_vars("true_phase")
    stack.to_zarr(folder / "in.zarr", zarr_format=2)
    command = ["run", str(folder / "in.zarr"), "--tile", "128", "-o"]
    assert main([*command, str(folder / "whole.zarr")]) == 0
    return command, files(folder / "whole.zarr")


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="700MB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster


def finished(store):
    ledger = Path(store, "ledger/zarr.json")
    return len(json.loads(ledger.read_text())["attributes"]["finished"]) if ledger.exists() else 0


def test_sigkill_twice_and_resume(job, tmp_path, capsys):
    command, whole = job
    store = tmp_path / "out.zarr"
    for _ in range(2):
        wanted = finished(store) + 1
        program = [sys.executable, "-m", "xunwrap", *command, store, "--threads", "1", "-q"]
        with subprocess.Popen(program) as process:
            while finished(store) < wanted and process.poll() is None:
                time.sleep(0.005)
            process.kill()
        assert xr.open_zarr(store, consolidated=False).xunwrap_status == "unfinished"
    skipped = finished(store)
    assert main([*command, str(store)]) == 0
    assert f"({skipped} already there)" in capsys.readouterr().out
    assert files(store) == whole


def test_local_workers_run_the_tasks_within_their_memory_limit(job, tmp_path, monkeypatch):
    command, whole = job
    close, seen = LocalCluster.close, []

    def record_and_close(cluster, **options):
        limits = [worker.memory_limit for worker in cluster.scheduler.workers.values()]
        seen.append((limits, cluster.scheduler.n_tasks > 0))
        return close(cluster, **options)

    monkeypatch.setattr(LocalCluster, "close", record_and_close)
    assert main([*command, str(tmp_path), "--workers", "1", "--memory-limit", "700MB"]) == 0
    assert seen[0] == ([700e6], True)
    assert files(tmp_path) == whole


def test_a_scheduler_address(job, cluster, tmp_path):
    command, whole = job
    before = cluster.scheduler.n_tasks
    assert main([*command, str(tmp_path), "--scheduler", cluster.scheduler_address]) == 0
    assert cluster.scheduler.n_tasks > before
    assert files(tmp_path) == whole


def test_a_worker_killed_in_mid_run(job, cluster, tmp_path):
    command, whole = job
    store, marker = tmp_path / "out.zarr", tmp_path / "killed"

    def die_once(block, block_id=None):
        if block_id == (4, 1, 0) and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), 9)
        return block

    stack = xunwrap.open_stack(command[1])
    signal = stack.interferogram.chunk(y=128).data
    stack.variables["interferogram"].data = signal.map_blocks(die_once, meta=signal)
    out = stack.unwrap.coarse_fine(tile=128)
    with Client(cluster):
        out.unwrap.to_zarr(store)
    assert marker.exists()
    assert files(store) == whole


def test_a_failed_pair_on_a_cluster(cluster, tmp_path):
    with Client(cluster):
        with pytest.raises(xunwrap.FailedPairsError, match="1 of 4 pairs failed"):
            result(tile=32, hook=failing(2)).unwrap.to_zarr(tmp_path, overviews=[2])
        assert result(tile=32).unwrap.to_zarr(tmp_path, overviews=[2]).skipped == 3
    assert_holds(tmp_path, result())


def test_a_failed_write_on_a_cluster_ends_the_run(cluster, tmp_path):
    def block_the_way(_):
        (tmp_path / "conncomp" / "c").touch()

    with Client(cluster), pytest.raises(OSError, match="could not write") as caught:
        result(tile=64, hook=block_the_way).unwrap.to_zarr(tmp_path)
    assert not isinstance(caught.value, xunwrap.FailedPairsError)


def test_a_pair_that_keeps_killing_workers_is_reported_and_the_run_resumes(tmp_path):
    def die(pair):
        """The others are still running then: two as one task each, and the last in strips."""
        os.kill(os.getpid(), 9) if pair == 2 else time.sleep(0.1)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        dask.config.set({"distributed.scheduler.worker-saturation": float("inf")}),
        Client(n_workers=1, threads_per_worker=3, dashboard_address="127.0.0.1:0"),
        pytest.raises(xunwrap.FailedPairsError, match=r"(?s)1 of 4 pairs failed.*lack of memory"),
    ):
        result(tile=32, hook=die).unwrap.to_zarr(tmp_path)
    assert result(tile=32).unwrap.to_zarr(tmp_path).skipped == 3
    assert_holds(tmp_path, result())
