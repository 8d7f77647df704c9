"""Running jobs on whichever dask scheduler is active.

Jobs are submitted in *batches*, each one graph, and a batch ends before the next begins. So the
scheduler never holds the tasks of a whole large stack, and two cuts of one foreign graph are never
in flight together: dask may give different tasks the same key in them.
A failure costs only its job.
"""

import logging
import sys
import threading
import traceback
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from operator import eq
from typing import Any

import cloudpickle
import dask
import dask.array as da
import dask.multiprocessing
import dask.threaded
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from dask.task_spec import List, Task, TaskRef

from xunwrap.plan.lazy import Stored, graph_of
from xunwrap.plan.notices import RelayingPool, issued
from xunwrap.plan.progress import Progress
from xunwrap.plan.tasks import TASKS_PER_THREAD, Tasks, this_thread

log = logging.getLogger("xunwrap")

# A batch has at least so many tasks, and so many for each thread. Larger batches take more of the
# scheduler's memory, and with smaller ones the threads wait more often for a batch's last task.
_BATCH_TASKS, _BATCH_TASKS_PER_THREAD = 4096, 64
# On a cluster, small jobs share a task up to so many pixels, about a second of unwrapping. More
# would spare the scheduler little, and lose more work to a kill.
_BUNDLE_PIXELS = 2**22
_MOST_KILLERS = 8
"""Once so many jobs have each ended their workers alone, memory is short for all of them, and the
rest are not tried alone: that keeps only one worker busy. A judgement."""
_THREADS_TO_COME = 16  # a judgement, for a cluster whose workers are still in a queue


class WriteError(OSError):
    """The output failed, not the input, so there is no use in trying the other jobs."""


@dataclass
class Job:
    """Tasks whose last one gives the result."""

    name: str
    tasks: dict[Any, Task]
    size: int = 0
    """How far it moves the progress bar."""
    needs: Sequence[da.Array] = ()
    """The foreign arrays whose chunks the tasks refer to."""
    chunks: Sequence[Hashable] = ()
    """Its first chunk of each stack among those. Jobs that share one go in the same batch."""
    marks: Sequence[Any] = ()
    """The keys of tasks with small results, which show how far the job has got."""
    pixels: int | None = None
    """If the tasks are to run in turn within a single task: how much work that is."""
    members: Sequence["Job"] = ()
    """The jobs that this one runs as a single task."""

    @property
    def key(self) -> Any:
        return next(reversed(self.tasks))


def scheduler() -> Any:
    """Return the active scheduler's `get`.

    Dask's own look-up would import distributed to find none.
    """
    if not dask.config.get("scheduler", None) and "distributed" not in sys.modules:
        return dask.threaded.get
    return dask.base.get_scheduler() or dask.threaded.get


def shares_memory() -> bool:
    """Tell whether tasks run in this process, and so see its objects."""
    return scheduler() in (dask.threaded.get, dask.get)


def active_client() -> Any:
    """Return the client of the active cluster, or `None`."""
    client = getattr(scheduler(), "__self__", None)
    return client if hasattr(client, "nthreads") else None


def loaded(small: xr.Variable) -> np.ndarray:
    """Return the values of a coordinate, which a plan needs at once.

    Only a cluster may hold them.
    """
    lazy: Any = small.data
    return lazy.compute(scheduler=active_client() or "sync") if small.chunks else small.values


def count_threads() -> int:
    """Return how many tasks the active scheduler runs at once."""
    if client := active_client():
        if not (threads := sum(client.nthreads().values())):
            log.info("the cluster has no worker yet, so the plan is for %d", _THREADS_TO_COME)
        return threads or _THREADS_TO_COME
    return 1 if scheduler() is dask.get else dask.config.get("num_workers", None) or CPU_COUNT


@dataclass
class Runner:
    record: Callable[[str, Any], None]
    """Called with each job's name and result, as it ends."""
    progress: Progress
    stored: Stored
    threads: int
    failures: dict[str, Exception] = field(default_factory=dict)

    def run(self, jobs: Iterable[Job], count: int) -> dict[str, Exception]:
        """Run `count` jobs, and return the errors of those that fail.

        An error of the store, or one from `record`, ends the whole run.
        """
        client = active_client()
        for batch in self._batches(bundled(jobs, count, self.threads if client else None)):
            self._on_cluster(client, batch) if client else self._locally(batch)
        return self.failures

    def _batches(self, jobs: Iterable[Job]) -> Iterator[list[Job]]:
        batch: list[Job] = []
        room = most = max(_BATCH_TASKS, _BATCH_TASKS_PER_THREAD * self.threads)
        for job in jobs:
            if room <= 0 and not any(map(eq, job.chunks, batch[-1].chunks)):
                yield batch
                batch, room = [], most
            batch.append(job)
            room -= len(job.tasks)
        if batch:
            yield batch

    def _graph(self, batch: list[Job]) -> tuple[Any, dict[Any, Job]]:
        """Return the graph of a batch, and the job of each key that is waited for."""
        owners = {key: job for job in batch for key in (*job.marks, job.key)}
        tasks = {key: task for job in batch for key, task in job.tasks.items()}
        needs = list({array.name: array for job in batch for array in job.needs}.values())
        log.debug("submitting %d tasks, with %d foreign arrays", len(tasks), len(needs))
        return graph_of(tasks, list(owners), needs, self.stored, self.threads), owners

    def _locally(self, batch: list[Job]) -> None:
        """Any error ends a local graph. The jobs that are left are then run again, in halves."""
        (graph, owners), get = self._graph(batch), scheduler()
        errors_here: list[Exception] = []

        def after_task(key: Any, result: Any, *_: Any) -> None:
            try:
                if key in owners:
                    self._arrived(owners.pop(key), key, result)
            except Exception as error:
                errors_here.append(error)
                raise

        try:
            with ExitStack() as stack:
                options: dict[str, Any] = {"callbacks": [(None, None, None, after_task, None)]}
                if get is dask.threaded.get and not dask.config.get("pool", None):
                    # Dask's own pool would let tasks go on writing after an error has left here.
                    stop = threading.Event()
                    pool = ThreadPoolExecutor(
                        self.threads, "", setattr, (this_thread, "stop", stop)
                    )
                    options["pool"] = stack.enter_context(pool)
                    stack.callback(stop.set)
                elif get is dask.multiprocessing.get and not dask.config.get("pool", None):
                    processes = RelayingPool(self.threads, dask.multiprocessing.get_context())
                    options["pool"] = stack.enter_context(processes)
                keys = list(owners)
                results = get(graph, keys, **options)
        except Exception as error:
            if errors_here or isinstance(error, WriteError):
                raise
            left = [job for job in batch if job.key in owners]
            if len(left) == 1:
                self._failed(left[0], _without_locals(error))
            elif left:
                log.info("a task failed (%s); finding its part among %d", error, len(left))
                self._locally(left[: len(left) // 2])
                self._locally(left[len(left) // 2 :])
        else:
            for key, result in zip(keys, results):
                after_task(key, result)

    def _on_cluster(self, client: Any, batch: list[Job]) -> None:
        """Run a batch. Dask blames a worker's death on all its tasks, even those in its queue.

        So a job counts as the cause only if it also ends workers when it runs alone.
        """
        from distributed import KilledWorker, as_completed

        graph, owners = self._graph(batch)
        futures, again, blamed = client.get(graph, list(owners), sync=False), [], []
        try:
            for future in as_completed(futures):
                job = owners[future.key]
                try:
                    result = future.result() if future.key == job.key else None
                except WriteError:
                    raise
                except CancelledError as error:
                    raise ConnectionError(
                        f"the cluster gave up {job.name} ({error}); run again to resume"
                    ) from error
                except Exception as error:
                    if len(job.members) > 1:
                        again += [_bundle([member]) for member in job.members]
                    elif not isinstance(error, KilledWorker):
                        self._failed(job, error)
                    else:
                        blamed.append(job)
                else:
                    self._arrived(job, future.key, result)
        finally:
            client.cancel(futures)
        if again:
            log.info("a task of several parts failed, so each is run by itself")
            self._on_cluster(client, again)
        for job in blamed:
            if len(batch) == 1 or [*self.failures.values()].count(_KILLED) >= _MOST_KILLERS:
                self._failed(job, _KILLED)
            else:
                log.info("workers died while they held %s, so it is run alone", job.name)
                self._on_cluster(client, [_renewed(job)])

    def _arrived(self, job: Job, key: Any, result: Any) -> None:
        self.progress.advance(job.size / (len(job.marks) + 1))
        if key != job.key:
            return
        for member, own in zip(job.members or [job], result if job.members else [result]):
            if isinstance(own, Exception):
                self._failed(member, own)
            else:
                self.record(member.name, issued(own))
                self.progress.finish(member.size)

    def _failed(self, job: Job, error: Exception) -> None:
        self.failures |= {member.name: error for member in job.members or [job]}


_KILLED = OSError(
    "a task ended several workers in a row, most likely for lack of memory; "
    "give each thread more, or start anew with a smaller tile"
)


def bundled(jobs: Iterable[Job], count: int, cluster_threads: int | None) -> Iterator[Job]:
    """Make one task of each job that is meant to be one. On a cluster, small ones share a task."""
    most = count // (TASKS_PER_THREAD * cluster_threads) if cluster_threads else 1
    members: list[Job] = []
    for job in jobs:
        if job.pixels is None:
            yield job
            continue
        members.append(job)
        if len(members) >= most or (len(members) + 1) * job.pixels > _BUNDLE_PIXELS:
            yield _bundle(members)
            members = []
    if members:
        yield _bundle(members)


def _bundle(members: list[Job]) -> Job:
    key = (f"store-{Tasks().token}", 0)
    task = Task(key, _Bundle([list(job.tasks.values()) for job in members]))
    return Job(members[0].name, {key: task}, sum(job.size for job in members), members=members)


def _renewed(job: Job) -> Job:
    """Return `job` with a new last key, since dask may yet report the old one as cancelled."""
    if job.members:
        return _bundle(list(job.members))
    key = (f"again-{Tasks().token}", 0)
    tasks = job.tasks | {key: Task(key, list, List(TaskRef(job.key)))}
    return Job(job.name, tasks, job.size // (len(job.marks) + 1), job.needs, members=[job])


@dataclass
class _Bundle:
    """Runs the tasks of some jobs in turn, and returns each job's result or error."""

    jobs: Any

    def __call__(self) -> list[Any]:
        results = []
        for tasks in cloudpickle.loads(self.jobs) if isinstance(self.jobs, bytes) else self.jobs:
            done: dict[Any, Any] = {}
            try:
                for task in tasks:
                    done[task.key] = task(done)
                results.append(done[task.key])
            except WriteError:
                raise
            except Exception as error:
                results.append(_without_locals(error))
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the jobs as bytes, which the scheduler passes on without unpacking them."""
        is_packed = isinstance(self.jobs, bytes)
        return _Bundle, (self.jobs if is_packed else cloudpickle.dumps(self.jobs),)

    def __dask_tokenize__(self) -> int:
        return id(self)


def _without_locals(error: Exception) -> Exception:
    """A kept traceback would keep every block that was in memory when the task failed."""
    traceback.clear_frames(error.__traceback__)
    return error
