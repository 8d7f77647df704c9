"""The options that say where the work runs."""

import argparse
import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from xunwrap.cli.console import UsageError
from xunwrap.cli.values import count
from xunwrap.progress import announce_compiling_from_now_on

_SECONDS_TO_WAIT = 15
_OWN_CLUSTER = {
    # Handing every freed array back to the system doubled the time spent in the kernel.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Only a dashboard would show what the profiler samples.
    "distributed.worker.profile.enabled": False,
    # Memory is held by running tasks, not by results that could spill, so a paused worker
    # might never go on. One that is over its limit is replaced instead.
    "distributed.worker.memory.pause": False,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run", "By default, on one thread for each core.")
    place = group.add_mutually_exclusive_group()
    place.add_argument("--threads", type=count, metavar="N", help="use N threads")
    place.add_argument("--workers", type=count, metavar="N", help="start N worker processes")
    place.add_argument("--scheduler", metavar="ADDRESS", help="use a running dask cluster")
    group.add_argument(
        "--memory-limit", type=_size, metavar="SIZE", help="for each of --workers, such as 4GB"
    )


@contextmanager
def started(args: argparse.Namespace) -> Iterator[None]:
    """Make the scheduler that was asked for the active one."""
    if args.memory_limit and not args.workers:
        raise UsageError("--memory-limit is the limit of each worker; add --workers N")
    if not args.workers and not args.scheduler:
        # The function, since for the name "threads" dask spends 0.3 s importing distributed.
        with dask.config.set(scheduler=dask.threaded.get, num_workers=args.threads):
            yield
        return
    from distributed import Client

    with ExitStack() as stack:
        place = args.scheduler or stack.enter_context(_own_cluster(args.workers, args.memory_limit))
        client = stack.enter_context(Client(place, timeout=_SECONDS_TO_WAIT))
        if args.workers and not args.quiet:
            client.run(announce_compiling_from_now_on, workers=list(client.nthreads())[:1])
        yield


@contextmanager
def _own_cluster(workers: int, memory_limit: int | None) -> Iterator[Any]:
    from distributed import LocalCluster

    with dask.config.set(_OWN_CLUSTER), ExitStack() as stack:
        with _deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=max(CPU_COUNT // workers, 1),
                memory_limit=memory_limit or "auto",
                host="127.0.0.1",
                # With no address, dask would still ask for port 8787, and warn if it is taken.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.callback(_close, cluster)
        yield cluster


def _close(cluster: Any) -> None:
    # Closing can hang while a worker is being replaced.
    with suppress(TimeoutError):
        cluster.close(timeout=_SECONDS_TO_WAIT)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and processes started here never get Ctrl-C, which a terminal sends to them all."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting this later would clear the mask.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _size(text: str) -> int:
    try:
        size = parse_bytes(text)
    except ValueError:
        size = 0
    if size < parse_bytes("100MB"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size of 100MB or more, such as 4GB")
    return size
