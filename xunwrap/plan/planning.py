"""`Plan`: the stages from a lazy Dataset to its output.

Unwrapping needs all pixels of one pair, and loop closure all pairs of one pixel. In one dask graph
they would hold the whole stack in memory, so a store goes between steps that are cut differently.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

import xarray as xr
from dask.utils import format_bytes

from xunwrap.plan.jobs import writing_jobs
from xunwrap.plan.lazy import from_step, outputs_within, source_of
from xunwrap.plan.parts import COMMON, Labels
from xunwrap.plan.runner import bundled, log
from xunwrap.plan.source import Region, Source
from xunwrap.plan.stage import Stage
from xunwrap.plan.step import SAMPLE, Step

# Foreign chunks that span several images are all in memory while one of those is unwrapped. If that
# is more than so many values, about 0.5 GB of an interferogram, they are stored by image first.
_MOST_HELD_VALUES = 2**26


class ToCome:
    """An array that a stage will store. Its `array` is set once it has."""

    array: Any = None

    def __getitem__(self, region: Region) -> Any:
        return self.array[region]

    def source(self, like: xr.Variable) -> Source:
        return Source.of(self, like.shape, like.dtype)


class Interim(NamedTuple):
    """A stage whose store only the later stages read."""

    stage: Stage
    labels: Labels
    """The names of its images in messages. In its store they are numbered."""
    awaited: Mapping[Hashable, ToCome]
    """The arrays through which later stages read its variables."""


class Cost(NamedTuple):
    """The estimated cost of a stage. Bytes are counted before compression."""

    title: str
    parts: str
    tasks: int
    grain: str
    read: int
    written: int
    memory: int
    """For each thread."""
    temporary: int
    """The most that temporary files hold at a time, on all workers together."""

    def __str__(self) -> str:
        files = f"; temporary files {format_bytes(self.temporary)}" * bool(self.temporary)
        return (
            f"{self.title}: {self.parts} in {self.tasks:,} task{'s' * (self.tasks != 1)} "
            f"({self.grain})\n   reads {format_bytes(self.read)} and writes "
            f"{format_bytes(self.written)}; memory {format_bytes(self.memory)} a thread{files}"
        )


@dataclass
class Plan:
    final: Stage
    interim: list[Interim]

    @classmethod
    def of(cls, final: Stage, stage_of: Callable[[xr.Dataset], Stage]) -> "Plan":
        """`stage_of` makes the stage for a Dataset that is stored on the way."""
        planner = _Planner(final.stored, stage_of)
        planner.prepare(final)
        return cls(final, planner.interim)

    @property
    def stages(self) -> list[Stage]:
        return [*(interim.stage for interim in self.interim), self.final]


class _Planner:
    def __init__(self, stored: dict[str, Source], stage_of: Callable[[xr.Dataset], Stage]) -> None:
        self.stored, self.stage_of, self.interim = stored, stage_of, list[Interim]()
        self._done: set[Step] = set()

    def prepare(self, stage: Stage) -> None:
        """Add the stages that must come before `stage`."""
        step = replace(stage).step  # from a copy, as the answer may change with what is stored
        own = step if step and step.joint else None
        for step, roles in self._steps_within(stage).items():
            if step in self._done or step is own:
                continue
            computed = self._computed(step.inputs)
            if not step.joint:
                if step.options and _held_values(step, computed) > _MOST_HELD_VALUES:
                    self._store(computed, step, "its chunks span many images")
            elif own or computed or any(_is_total(step, role) for role in roles):
                self._done.add(step)
                self._store(_outputs(step), step, "later stages read its results", outputs=True)
        if own:
            self._store(self._computed(own.inputs), own, "it needs all pairs of each pixel")

    def _steps_within(self, stage: Stage) -> dict[Step, set[str]]:
        found = defaultdict(set)
        for variable in self._computed(stage.variables).values():
            for step, role in outputs_within(variable):
                if not step.outputs[role].copy_of:
                    found[step].add(role)
        return found

    def _computed(self, variables: Mapping) -> dict[Hashable, xr.Variable]:
        return {name: v for name, v in variables.items() if not source_of(v, self.stored)}

    def _store(self, variables: Mapping, step: Step, reason: str, *, outputs: bool = False) -> None:
        if not variables:
            return
        log.info(
            "storing the %sput of %r first: %s", "out" if outputs else "in", step.title, reason
        )
        bare = xr.Dataset({name: (v.dims, v.data) for name, v in variables.items()})
        stage = replace(self.stage_of(bare), stored=self.stored)
        self.prepare(stage)
        if origin := replace(stage).step:
            bare.attrs["options"] = stage.data.attrs["options"] = origin.options
        awaited = {name: ToCome() for name in variables}
        stage = replace(stage, stored=dict(self.stored))
        self.interim.append(Interim(stage, {} if outputs else step.names, awaited))
        self.stored |= {v.data.name: awaited[name].source(v) for name, v in variables.items()}


def cost_of(stage: Stage, threads: int, on_cluster: bool) -> Cost:
    """Return what `stage` would cost from the start. No pixel is read."""
    step, parts = stage.step, [part for part in stage.parts if part is not COMMON]
    whole, strips = stage.grain(parts, threads)
    if step and step.joint:
        tasks = len(stage.parts) + (len(stage.sample_job().tasks) if step.sample else 0)
    else:
        jobs = writing_jobs(stage, stage.parts, stage.labels, None, threads, {})
        jobs = bundled(jobs, len(stage.parts), threads if on_cluster else None)
        tasks = sum(len(job.tasks) for job in jobs)
    copied = [v for name, v in stage.variables.items() if name not in stage.roles]
    blocks = [prod(stage.split.block_shape(v)) * v.dtype.itemsize for v in copied]
    return Cost(
        stage.title,
        f"{len(parts):,} {stage.unit[: -1 if len(parts) == 1 else None]}",
        tasks,
        describe_grain(whole, strips, len(parts)),
        sum(v.nbytes for v in [*copied, *(step.inputs.values() if step else ())]),
        sum(v.nbytes for v in stage.variables.values()),
        max([step.memory if step else 0, *(3 * size for size in blocks)]),
        step.disk * min(threads, len(parts)) if step else 0,
    )


def describe_grain(whole: int, strips: int, count: int) -> str:
    each = f"{'each' if not whole else f'the last {count - whole}'} in up to {strips} strips"
    return "each whole" if whole == count else each


def _is_total(step: Step, role: str) -> bool:
    """Tell whether an output needs all blocks."""
    return bool(step.outputs[role].pick) and step.outputs[role].round != SAMPLE


def _outputs(step: Step) -> dict[str, xr.Variable]:
    """Return the outputs of a joint step that are not mere copies."""
    found, ground = {}, ["point"] if len(step.block) == 1 else ["y", "x"]
    for role, array in from_step(step).items():
        output = step.outputs[role]
        lead = [f"of_{size}" for size in output.lead]
        if not output.copy_of:
            dims = lead if output.pick else output.arranged([*lead, *ground])
            found[role] = xr.Variable(dims, array)
    return found


def _held_values(step: Step, computed: Mapping[Hashable, xr.Variable]) -> int:
    """Return the values in the chunks that one image touches, if those hold other images too."""
    stack = step.dims[: len(step.stack)]
    depths = [
        prod(max(sizes) for dim, sizes in layer.chunksizes.items() if dim in stack)
        for layer in computed.values()
    ]
    return max((depth * prod(step.shape) for depth in depths if depth > 1), default=0)
