"""A cluster as users have it: a scheduler and workers as programs of their own, and data on S3.

    python -m benchmarks.cluster

All run on this machine, with moto as the S3 server, which needs the extra `test`. The last run
has a worker killed, and must store the same values.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import fsspec
import psutil
import xarray as xr
from distributed import Client

from benchmarks.scale import write_input

DATES, BLOCKS, WORKERS = 3, 3, 2  # 3 pairs of 3,072 x 3,072, whose tiles are spilled
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@contextmanager
def program(folder: Path, *arguments: str) -> Iterator[psutil.Popen]:
    folder.mkdir()
    process = psutil.Popen([sys.executable, "-m", *arguments], cwd=folder, **QUIET)
    try:
        yield process
    finally:
        process.poll() is None and process.kill()
        process.wait()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def counters(client: Client, processes: list[psutil.Process]) -> list[float]:
    """Seconds of processor time in each process; bytes between workers; bytes on the network."""
    sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    loopback = next(v for k, v in psutil.net_io_counters(pernic=True).items() if k[:2] == "lo")
    seconds = [sum(process.cpu_times()[:2]) for process in processes]
    return [*seconds, sum(sent.values()), loopback.bytes_sent]


def main() -> None:
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        port, address = free_port(), f"tcp://127.0.0.1:{(scheduler_port := free_port())}"
        options = {"key": "test", "secret": "test", "endpoint_url": f"http://127.0.0.1:{port}"}
        os.environ |= {"FSSPEC_S3": json.dumps(options), "AWS_EC2_METADATA_DISABLED": "true"}
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        stack.enter_context(program(root / "s3", "moto.server", "-H", "127.0.0.1", f"-p{port}"))
        scheduler = program(root / "dask", "dask", "scheduler", f"--port={scheduler_port}", *local)
        arguments = "dask", "worker", address, "--no-nanny", "--nthreads=1", *local
        workers = [program(root / f"worker-{k}", *arguments) for k in range(WORKERS)]
        processes = [stack.enter_context(each) for each in (scheduler, *workers)]
        pairs = write_input(root / "in.zarr", DATES, BLOCKS)
        client = stack.enter_context(Client(address))
        client.wait_for_workers(WORKERS)
        s3 = fsspec.filesystem("s3", **options)
        s3.mkdir("radar")
        s3.put(str(root / "in.zarr"), "radar/in.zarr", recursive=True)

        def run(name: str) -> psutil.Popen:
            places = "s3://radar/in.zarr", "-o", f"s3://radar/{name}", "--scheduler", address
            return psutil.Popen([sys.executable, "-m", "xunwrap", "run", "-q", *places])

        run("warm-up.zarr").wait()
        before, started = counters(client, processes), time.perf_counter()
        status = os.wait4(run("whole.zarr").pid, 0)
        seconds, own = time.perf_counter() - started, sum(status[2][:2])
        spent = [(b - a) / pairs for a, b in zip(before, counters(client, processes))]
        second = run("killed.zarr")
        time.sleep(seconds / 2)
        processes[-1].kill()
        assert (status[1], second.wait()) == (0, 0)
        stores = (f"s3://radar/{name}.zarr" for name in ("whole", "killed"))
        results = [xr.open_zarr(store, storage_options=options, chunks=None) for store in stores]
        assert results[0].equals(results[1])
        sizes = [s3.du(f"radar/{name}.zarr") / pairs for name in ("in", "whole")]
    print(f"{pairs} pairs in {seconds:.0f} s. For each pair:")
    print(
        f"workers {sum(spent[1:-2]):.2f} s, scheduler {spent[0]:.3f} s, client {own / pairs:.2f} s"
    )
    megabytes = (value / 1e6 for value in (*sizes, *spent[-2:]))
    print("input {:.0f}, output {:.0f}, between workers {:.0f}, all {:.0f} MB".format(*megabytes))


if __name__ == "__main__":
    main()
