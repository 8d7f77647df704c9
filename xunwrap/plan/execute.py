"""Running jobs on whichever dask scheduler is active, a few at a time.

A graph of all pairs would grow with the stack, and one failed task would end it. So only enough
jobs to keep the workers busy exist at once, and a failure costs only its own job.
"""

import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.array as da
import dask.threaded
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.utils import key_split

from xunwrap.plan.jobs import Job
from xunwrap.plan.progress import Progress

# Blocks in flight for each thread, on a cluster and on one machine. More take more memory, and
# fewer leave threads idle: on one machine they wait for each other after each batch.
_BLOCKS_PER_THREAD, _BATCH_PER_THREAD = 4, 16
# The tasks that move the progress bar. The others take almost no time, and would distort it.
_SLOW_TASKS = {"solve", "fine", "loops"}


class WriteError(OSError):
    """The output failed, not the input, so there is no use in trying the other jobs."""


def scheduler() -> Any:
    """The active scheduler's `get`. Dask's own look-up would import distributed to find none."""
    if not dask.config.get("scheduler", None) and "distributed" not in sys.modules:
        return dask.threaded.get
    return dask.base.get_scheduler() or dask.threaded.get


def shares_memory() -> bool:
    """Whether tasks run in this process, and so see its objects."""
    return scheduler() in (dask.threaded.get, dask.get)


def execute(
    jobs: Iterable[Job], record: Callable[[Job, Any], None], progress: Progress
) -> dict[str, Exception]:
    """Call `record` with each job's result as it ends, and return the errors of those that fail.

    An error of the store, or one from `record`, ends the whole run.
    """
    get = scheduler()
    client = getattr(get, "__self__", None)
    run = _Run(record, progress)
    if hasattr(client, "nthreads"):
        run.on_cluster(client, iter(jobs))
    else:
        threads = dask.config.get("num_workers", None) or CPU_COUNT
        for batch in _batches(jobs, threads * _BATCH_PER_THREAD):
            run.locally(get, threads, batch)
    return run.failures


@dataclass
class _Run:
    record: Callable[[Job, Any], None]
    progress: Progress
    failures: dict[str, Exception] = field(default_factory=dict)

    def locally(self, get: Any, threads: int, batch: list[Job], *, again: bool = False) -> None:
        """Run a batch as one graph. If that fails, run its unfinished jobs `again`, one by one."""
        waiting = {job.result: job for job in batch}
        graph = da.optimize(HighLevelGraph.merge(*(job.graph() for job in batch)), list(waiting))
        paced = {key for key in graph if _SLOW_TASKS & set(key_split(key).split("-"))} or graph
        step = 0 if again else sum(job.pairs for job in batch) / len(paced)

        def after_task(key: Any, result: Any, *_: Any) -> None:
            self.progress.advance(step * (key in paced))
            if key in waiting:
                self._finish(waiting.pop(key), result)

        try:
            with ExitStack() as stack:
                options: dict[str, Any] = {"callbacks": [(None, None, None, after_task, None)]}
                if get is dask.threaded.get and not dask.config.get("pool", None):
                    # Dask's own pool would let tasks go on writing after an error has left here.
                    options["pool"] = stack.enter_context(ThreadPoolExecutor(threads))
                keys = list(waiting)
                results = get(graph, keys, **options)
        except WriteError:
            raise
        except Exception as error:
            if len(batch) == 1:
                self.failures[batch[0].name] = _without_locals(error)
                return
        else:
            for key, result in zip(keys, results):
                if key in waiting:
                    self._finish(waiting.pop(key), result)
        for job in waiting.values():
            self.locally(get, threads, [job], again=True)

    def on_cluster(self, client: Any, jobs: Iterator[Job]) -> None:
        """Keep enough jobs submitted to occupy the workers, and add more as they end."""
        from distributed import as_completed

        running: dict[str, Job] = {}
        owners: dict[Any, Job] = {}
        futures = as_completed()

        def fill() -> None:
            room = max(sum(client.nthreads().values()), 1) * _BLOCKS_PER_THREAD
            while len(running) < 2 or sum(job.blocks for job in running.values()) < room:
                if (job := next(jobs, None)) is None:
                    return
                keys = [*job.tasks, job.result]
                submitted = client.get(da.optimize(job.graph(), keys), keys, sync=False)
                running[job.result] = job
                owners.update(dict.fromkeys(submitted, job))
                futures.update(submitted)

        try:
            fill()
            for future in futures:
                job = owners.pop(future)
                self.progress.advance(job.pairs / (len(job.tasks) + 1))
                if running.pop(future.key, None):
                    self._collect(job, future)
                    fill()
                future.release()
        finally:
            if owners:
                client.cancel(list(owners))

    def _collect(self, job: Job, future: Any) -> None:
        from distributed import KilledWorker

        try:
            result = future.result()
        except WriteError:
            raise
        except CancelledError as error:
            raise ConnectionError(
                f"the cluster gave up {job.name} ({error}); run again to resume"
            ) from error
        except KilledWorker:
            self.failures[job.name] = OSError(
                "a task ended several workers in a row, most likely for lack of memory; "
                "give each thread more, or start anew with a smaller tile"
            )
        except Exception as error:
            self.failures[job.name] = error
        else:
            self._finish(job, result)

    def _finish(self, job: Job, result: Any) -> None:
        self.record(job, result)
        self.progress.finish(job.pairs)


def _batches(jobs: Iterable[Job], blocks: int) -> Iterator[list[Job]]:
    batch: list[Job] = []
    for job in jobs:
        batch.append(job)
        if sum(member.blocks for member in batch) >= blocks:
            yield batch
            batch = []
    if batch:
        yield batch


def _without_locals(error: Exception) -> Exception:
    """A kept traceback would keep every block that the scheduler held when the task failed."""
    traceback.clear_frames(error.__traceback__)
    return error
