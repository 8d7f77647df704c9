"""The job of each part of a stage: the tasks that write it, or only take its checksums."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from xunwrap.plan.parts import COMMON, Labels, Part
from xunwrap.plan.reading import Input, Reader, foreign, reader
from xunwrap.plan.receipt import Receipt, Sink, Taker, Watch, input_receipt
from xunwrap.plan.runner import Job
from xunwrap.plan.source import Source, bounds, within
from xunwrap.plan.stage import Stage
from xunwrap.plan.step import SAMPLE, Step
from xunwrap.plan.tasks import (
    LONGEST_STRIP,
    Tasks,
    add_rounds,
    add_sample,
    add_whole,
    in_strips,
)

Sent = Mapping[str, Mapping[str, Any]]
"""What each finished block of a joint step has sent, by the name of its part."""


def writing_jobs(
    stage: Stage, parts: Sequence[Part], labels: Labels, sink: Sink | None, threads: int, sent: Sent
) -> Iterator[Job]:
    """Yield the jobs that write `parts` into a store whose images have these `labels`."""
    whole, strips = stage.grain(parts, threads)
    places = {dim: {name: i for i, name in enumerate(labels[dim])} for dim in labels}
    for number, part in enumerate(sorted(parts, key=lambda part: part is COMMON)):
        corner: Any = {d: places[d][stage.labels[d][at]] for d, at in stage.starts(part).items()}
        job = _JobBuilder(stage, part, sink, corner, strips * (number >= whole))
        runs_step = job.has_step and stage.is_direct
        if runs_step:
            job.add_step()
        elif job.has_step:
            job.add_input_checksums(also_alone=False)
        job.add_variables(sent, but_roles=runs_step)
        job.add_overviews()
        yield job.finished()


def checking_jobs(
    stage: Stage, parts: Mapping[str, bool], threads: int, sent: Sent
) -> Iterator[Job]:
    """Yield jobs that write nothing.

    Where `parts` is true, the step's input stands for its outputs.
    """
    for part in (part for part in stage.parts if part.name in parts):
        job = _JobBuilder(stage, part, None, {}, threads * (len(parts) < threads))
        if by_input := parts[part.name] and job.has_step:
            job.add_input_checksums(also_alone=True)
        job.add_variables(sent, but_roles=by_input)
        yield job.finished()


class _JobBuilder:
    """Collects the tasks of one part, for so many `strips` of its blocks. 0 means a single task."""

    def __init__(
        self,
        stage: Stage,
        part: Part,
        sink: Sink | None,
        corner: Mapping[Hashable, int],
        strips: int,
    ) -> None:
        self.stage, self.part, self.sink, self.strips = stage, part, sink, strips
        self.names = stage.names(part)
        self.roles = {name: stage.roles[name] for name in self.names if name in stage.roles}
        self.has_step = bool(self.roles) and part is not COMMON
        self.taker = Taker(sink, corner, {name: v.dims for name, v in stage.variables.items()})
        self.tasks, self.receipts, self.marks = Tasks(), list[TaskRef](), list[TaskRef]()
        self.read: list[tuple[Input, Mapping[Any, slice]]] = []

    def add_step(self) -> None:
        (step, image, cores), tasks, inputs = self._work(), self.tasks, self.stage.inputs
        take = partial(self.taker.block, step.without_inputs(), self.roles)
        if step.joint:
            rounds = add_rounds(tasks, step, inputs, (), [cores], take, self.stage.shared)
            self.receipts += [*rounds.taken[0], tasks.add("sent", (), _sent, *rounds.sent[0])]
        elif not self.strips:
            self.receipts.append(add_whole(tasks, step, inputs, image, take))
        else:
            sample = add_sample(tasks, step, inputs, {}, image)
            strips = in_strips(cores, self.strips)
            taken = add_rounds(tasks, step, inputs, image, strips, take, sample).taken
            self.receipts += [receipt for receipts in taken.values() for receipt in receipts]
            self.marks += taken[0]

    def add_input_checksums(self, *, also_alone: bool) -> None:
        (step, image, cores), inputs = self._work(), self.stage.inputs
        take = partial(input_receipt, len(step.stack), also_alone and not step.joint)
        for strip in self._in_strips(cores, bool(foreign(*inputs.values()))):
            read = reader(inputs, step.dims, image, strip)
            self._add("checksum", partial(_checksums, take, strip), read)

    def add_variables(self, sent: Sent, *, but_roles: bool) -> None:
        stage, step, starts = self.stage, self.stage.step, self.stage.starts(self.part)
        for name in (name for name in self.names if not (but_roles and name in self.roles)):
            layer = stage.outputs[name]
            if step and name in self.roles and (output := step.outputs[self.roles[name]]).pick:
                shared, reduce = stage.shared, step.rounds[0].reduce
                if reduce and output.round != SAMPLE:
                    shared = reduce([sent[block.name] for block in stage.parts[:-1]])
                values = output.picked(shared)
                layer = Input(layer.dims, Source.of(values, values.shape, values.dtype))
            self.read.append((layer, self.part.region))
            self._add_copies(name, 1, layer, self.part.region, starts)

    def add_overviews(self) -> None:
        """Each level is thinned from the coarsest written level whose factor divides its own."""
        stage, corner, written = self.stage, self.taker.corner, {1: list(self.receipts)}
        # The files of an overview span several blocks, so in a joint stage they are written last.
        names = [*stage.variables] * (self.part is COMMON) if stage.is_joint else self.names
        spans = {dim: self.part.region[str(dim)] for dim in corner}
        place = {d: slice(at, at + spans[d].stop - spans[d].start) for d, at in corner.items()}
        for level in stage.split.overviews if self.sink else ():
            parent, count = max(k for k in written if level % k == 0), len(self.receipts)
            ready = self.tasks.add("written", (level,), _nothing, *written[parent])
            for name in names:
                variable = stage.variables[name]
                if self.sink and name in stage.data.data_vars and stage.split.is_image(variable):
                    steps = [level // parent if d in stage.split.dims else 1 for d in variable.dims]
                    thinned = self.sink.source(str(name), parent).select(
                        [np.s_[::k] for k in steps]
                    )
                    self._add_copies(
                        name, level, Input(variable.dims, thinned), place, corner, ready
                    )
            written[level] = self.receipts[count:]

    def finished(self) -> Job:
        part, tasks, needs = self.part, Tasks(), foreign(*(layer for layer, _ in self.read))
        sources, are_all = self.stage.sources(part)
        starts = {dim: span.start for dim, span in part.region.items()} | {**self.taker.corner}
        total = partial(_total, self.sink, None if part is COMMON else starts, are_all)
        is_one, watch = not (self.strips or needs), None
        if self.sink:
            start = partial(self.sink.watch, sources)
            watch = tasks.add("watch", (), start) if is_one else start()
        tasks |= self.tasks
        kept = tasks.needed([tasks.add("receipt", (), total, watch, *self.receipts).key])
        if is_one:
            pixels = max((prod(source.shape) for source in sources), default=0)
            return Job(part.name, kept, part.size, pixels=pixels)
        cubes = [(a, at) for a, at in self.read if a.is_foreign and len(a.dims) > 2]
        chunks = tuple(a.chunk_at(at) for a, at in cubes if not self.stage.is_joint)
        marks = [ref.key for ref in self.marks] if self.strips else []
        return Job(part.name, kept, part.size, needs, chunks, marks)

    def _work(self) -> tuple[Step, tuple[int, ...], list[Any]]:
        """Return the step, the index of the part's image, and its blocks.

        The inputs are noted as read.
        """
        step = self.stage.step
        assert step is not None
        image = () if step.joint else tuple(self.stage.starts(self.part).values())
        cores: Any = [tuple(self.part.region.values())] if step.joint else step.cores()
        place = {dim: slice(i, i + 1) for dim, i in zip(step.dims, image)}
        place |= dict(zip(step.dims[-len(step.block) :], bounds(cores)))
        self.read += [(layer, place) for layer in self.stage.inputs.values()]
        return step, image, cores

    def _add_copies(
        self,
        name: Hashable,
        level: int,
        layer: Input,
        place: Mapping[Any, slice],
        starts: Mapping[Any, int],
        *after: TaskRef,
    ) -> None:
        """Copy `place` of `layer`, in which the part's first image lies at `starts`."""
        sides = self.stage.split.block_shape(self.stage.variables[name])
        axes = [
            [slice(at, min(at + side, span.stop)) for at in range(span.start, span.stop, side)]
            for span, side in zip(layer.region(place), sides)
        ]
        first = tuple(slice(starts.get(dim, 0), None) for dim in layer.dims)
        for blocks in self._in_strips(list(product(*axes)), layer.is_foreign):
            copy = partial(self.taker.copy, name, level, [within(block, first) for block in blocks])
            self._add("copy", copy, layer.argument(bounds(blocks)), *after)

    def _in_strips(self, blocks: Sequence[Any], is_foreign: bool) -> list[Sequence[Any]]:
        """A block of a foreign array is a task by itself, so as to wait for no other's chunks."""
        count = max(self.strips, -(-len(blocks) // LONGEST_STRIP)) if self.strips else 1
        return in_strips(blocks, len(blocks) if is_foreign else min(count, len(blocks)))

    def _add(self, name: str, *call: Any) -> None:
        self.receipts.append(ref := self.tasks.add(name, (len(self.tasks),), *call))
        self.marks.append(ref)


def _checksums(take: Callable[..., Receipt], cores: Sequence[Any], read: Reader) -> list[Receipt]:
    return list(map(take, cores, read.read_each(cores)))


def _sent(sent: list[Mapping[str, np.ndarray] | None]) -> Receipt:
    return Receipt(sent={name: values.tolist() for name, values in (sent[0] or {}).items()})


def _nothing(*_: Any) -> None:
    pass


def _total(
    sink: Sink | None, corner: Any, knows_all: bool, watch: Watch | None, *receipts: Any
) -> Receipt:
    receipt = Receipt.total(*receipts)
    if sink and watch:
        watch.check()
        sink.record(corner, receipt)
        receipt.stamp = watch.stamp if knows_all else None
    return receipt
