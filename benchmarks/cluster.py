"""A cluster as users have it: a scheduler and workers as programs of their own, and data on S3.

    python -m benchmarks.cluster

All run on this machine, with moto as the S3 server, which needs the extra `test`. The cost of a
pair is the difference between a long and a short batch, which removes the start-up. The last run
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

import dask
import fsspec
import numpy as np
import psutil
import xarray as xr
from distributed import Client

from benchmarks.scale import write_input

WORKERS = 2
IDLE_SECONDS = 20  # over which the scheduler's use of the processor at rest is measured
JOBS = (  # blocks of 1,024 pixels a side, the dates of the short and the long batch, flags
    (1, (5, 21), ()),
    (1, (5, 21), ("--close-loops",)),
    (3, (4, 10), ()),
)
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
        client = stack.enter_context(Client(address))
        client.wait_for_workers(WORKERS)
        s3 = fsspec.filesystem("s3", **options)
        s3.mkdir("radar")

        def run(source: str, name: str, flags: tuple[str, ...]) -> psutil.Popen:
            places = f"s3://radar/{source}", "-o", f"s3://radar/{name}", "--scheduler", address
            command = [sys.executable, "-m", "xunwrap", "run", "-q"]
            return psutil.Popen([*command, *places, *flags])

        def batch(blocks: int, dates: int, flags: tuple[str, ...]) -> np.ndarray:
            """Pairs; seconds of workers, scheduler and client; bytes in, out, passed on, in all."""
            if (source := f"{blocks}-{dates}.zarr") not in pairs:
                with dask.config.set(scheduler="threads"):
                    pairs[source] = write_input(root / source, dates, blocks)
                s3.put(str(root / source), f"radar/{source}", recursive=True)
            if s3.exists("radar/whole.zarr"):
                s3.rm("radar/whole.zarr", recursive=True)
            before, started = counters(client, processes), time.perf_counter()
            _, status, usage = os.wait4(run(source, "whole.zarr", flags).pid, 0)
            assert status == 0
            scheduler, *workers, passed, moved = np.subtract(counters(client, processes), before)
            scheduler -= idling * (time.perf_counter() - started)
            s3.invalidate_cache()
            sizes = (s3.du(f"radar/{name}") for name in (source, "whole.zarr"))
            seconds = sum(workers), scheduler, sum(usage[:2])
            return np.array([pairs[source], *seconds, *sizes, passed, moved])

        pairs: dict[str, int] = {}
        start = counters(client, processes)[0]
        time.sleep(IDLE_SECONDS)
        idling = (counters(client, processes)[0] - start) / IDLE_SECONDS
        batch(1, 5, ("--close-loops",))  # so that the workers have loaded the kernels
        print("| pairs | workers, s | scheduler, ms | client, ms | threads fed ", end="")
        print(
            "| in, MB | out, MB | between workers, MB | moved in all, MB |\n|---" + "|--:" * 8 + "|"
        )
        for blocks, dates, flags in JOBS:
            short, long = (batch(blocks, count, flags) for count in dates)
            work, *serial = (each := (long - short)[1:] / (long - short)[0])[:3]
            cells = [*(1e3 * np.array(serial)), work / max(serial), *each[3:] / 1e6]
            title = f"{1024 * blocks:,}² {' '.join(flags)}".strip()
            print(f"| {title} | {work:.2f} |", *(f"{cell:.0f} |" for cell in cells))
        last = run(f"{blocks}-{dates[1]}.zarr", "killed.zarr", flags)
        time.sleep(long[1] / WORKERS / 2)
        processes[-1].kill()
        assert last.wait() == 0
        stores = (f"s3://radar/{name}.zarr" for name in ("whole", "killed"))
        results = [xr.open_zarr(store, storage_options=options) for store in stores]
        with dask.config.set(scheduler="threads"):
            assert results[0].equals(results[1])


if __name__ == "__main__":
    main()
