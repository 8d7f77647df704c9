"""The flags that choose dask's scheduler: threads, local worker processes, or a cluster."""

import argparse
import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from xunwrap.cli.console import UsageError
from xunwrap.plan.progress import announce_compiling_from_now_on
from xunwrap.plan.runner import count_threads

# For connecting and for closing. A judgement: a shorter time gives up on a busy scheduler, and a
# longer one delays the error for a wrong address.
_TIMEOUT_SECONDS = 15
_LOCAL_CLUSTER_CONFIG = {
    # Handing every freed array back to the system doubled the time spent in the OS kernel.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Only a dashboard would show what the profiler samples.
    "distributed.worker.profile.enabled": False,
    # Memory is held by running tasks, not by results that could spill, so a paused worker
    # might never resume. One that is over its limit is restarted instead.
    "distributed.worker.memory.pause": False,
}


def size(args: argparse.Namespace) -> tuple[int, bool]:
    """Return the threads that the flags stand for, and whether they are a cluster's.

    None is started.
    """
    if args.workers:
        return args.workers * _threads_per_worker(args.workers), True
    with started(args):
        return count_threads(), bool(args.scheduler)


@contextmanager
def started(args: argparse.Namespace) -> Iterator[None]:
    """Make the scheduler that was asked for the active one."""
    if args.memory_limit and not args.workers:
        raise UsageError("--memory-limit is the limit of each worker; add --workers N")
    if not args.workers and not args.scheduler:
        # Given the name "threads" instead of the function, dask spends 0.3 s importing distributed.
        with dask.config.set(scheduler=dask.threaded.get, num_workers=args.threads):
            yield
        return
    from distributed import Client

    with ExitStack() as stack:
        cluster = args.scheduler or stack.enter_context(
            _local_cluster(args.workers, args.memory_limit)
        )
        client = stack.enter_context(Client(cluster, timeout=_TIMEOUT_SECONDS))
        if args.workers and not args.quiet:
            client.run(announce_compiling_from_now_on, workers=list(client.nthreads())[:1])
        yield


@contextmanager
def _local_cluster(workers: int, memory_limit: int | None) -> Iterator[Any]:
    from distributed import LocalCluster

    with dask.config.set(_LOCAL_CLUSTER_CONFIG), ExitStack() as stack:
        with _sigint_blocked():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=_threads_per_worker(workers),
                memory_limit=memory_limit or "auto",
                host="127.0.0.1",
                # With no address, dask would still ask for port 8787, and warn if it is taken.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.callback(_close, cluster)
        yield cluster


def _threads_per_worker(workers: int) -> int:
    return max(CPU_COUNT // workers, 1)


def _close(cluster: Any) -> None:
    # Closing can hang while a worker is being replaced.
    with suppress(TimeoutError):
        cluster.close(timeout=_TIMEOUT_SECONDS)


@contextmanager
def _sigint_blocked() -> Iterator[None]:
    """Block SIGINT, so that the threads and processes started here inherit the block.

    A terminal sends Ctrl-C to the whole process group, but only the main thread should act on it.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting the resource tracker unblocks SIGINT, so it must run already.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
