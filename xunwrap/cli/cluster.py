"""The options that say where the work runs."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from xunwrap.cli.console import UsageError
from xunwrap.cli.values import count
from xunwrap.progress import announce_compiling_from_now_on

_SECONDS_TO_CONNECT = 10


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
    from distributed import Client, LocalCluster

    if args.scheduler:
        with Client(args.scheduler, timeout=_SECONDS_TO_CONNECT):
            yield
        return
    with (
        LocalCluster(
            n_workers=args.workers,
            threads_per_worker=max(CPU_COUNT // args.workers, 1),
            memory_limit=args.memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        if not args.quiet:
            client.run(announce_compiling_from_now_on, workers=list(client.nthreads())[:1])
        yield


def _size(text: str) -> int:
    try:
        size = parse_bytes(text)
    except ValueError:
        size = 0
    if size < parse_bytes("100MB"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size of 100MB or more, such as 4GB")
    return size
