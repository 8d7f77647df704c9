"""The tasks that carry out a `Step` on one image: a single task, or some for each strip of blocks.

Each block's outputs are handed to a function `take(core, images, inputs)`, which stores them or
just returns them. `inputs` are the core's own pixels in the first round, and empty afterwards.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, pairwise
from math import prod
from operator import itemgetter
from typing import Any, NamedTuple
from uuid import uuid4

from dask.task_spec import Task, TaskRef

from xunwrap.kernels.windows import Window
from xunwrap.plan.notices import Relay, this_process
from xunwrap.plan.reading import Input, Reader, reader
from xunwrap.plan.source import Index, Source, within
from xunwrap.plan.step import SAMPLE, Block, Layers, Step

Take = Callable[[Window, Layers, Layers], Any]

# The most pixels of an image that one task takes whole. From a foreign array it then holds them in
# memory. From a source it reads tile by tile, and the limit bounds its temporary files (2.4 GB).
LARGEST_HELD, _LARGEST_WHOLE = 2**23, 2**27
# A strip's intermediate results move between workers together, so this bounds that transfer.
LONGEST_STRIP = 16
# With so many tasks for each thread, those that end early idle for under a quarter of the run.
TASKS_PER_THREAD = 4

this_thread = threading.local()
"""The runner gives its threads an event `stop`, so that a long task ends soon after Ctrl-C."""


class Tasks(dict[Any, Task]):
    """Tasks by their keys, each after those that it needs."""

    def __init__(
        self, token: str = "", caller: tuple[str, int] | None = None, at_once: bool = False
    ) -> None:
        """`token` makes the keys unique. See `Relay` for the others."""
        super().__init__()
        self.token = token or uuid4().hex
        self._relay = partial(Relay, caller=caller or this_process(), at_once=at_once)

    def add(self, name: str, index: Index, function: Callable[..., Any], *args: Any) -> TaskRef:
        key: Any = (f"{name}-{self.token}", *index)
        self[key] = Task(key, self._relay(function), *args)
        return TaskRef(key)

    def needed(self, keys: Iterable[Any]) -> dict[Any, Task]:
        """Return the tasks that these keys need, in the same order."""
        wanted, kept = set(keys), []
        for key, task in reversed(self.items()):
            if key in wanted:
                kept.append((key, task))
                wanted |= task.dependencies
        return dict(reversed(kept))


class Grain(NamedTuple):
    """How the images of a run are divided into tasks."""

    whole: int
    """So many images, from the first, are one task each."""
    strips: int
    """Each of the others is cut into so many strips of blocks."""

    @classmethod
    def of(cls, step: Step, images: int, threads: int, is_foreign: bool) -> "Grain":
        """Prefer whole images, which read least and need fewest tasks, if they fill the threads."""
        pixels, blocks = prod(step.shape), len(step.cores())
        if is_foreign and pixels > LARGEST_HELD:
            return cls(0, blocks)
        rest = images % threads if images < TASKS_PER_THREAD * threads and blocks > 1 else 0
        rest = images if pixels > _LARGEST_WHOLE else rest
        strips = max(-(-blocks // LONGEST_STRIP), -(-TASKS_PER_THREAD * threads // max(rest, 1)))
        return cls(images - rest, min(strips, blocks))


def in_strips(items: Sequence[Any], count: int) -> list[Sequence[Any]]:
    """Cut `items` into `count` runs of about equal length."""
    return [items[a:b] for a, b in pairwise(len(items) * k // count for k in range(count + 1))]


class Rounds(NamedTuple):
    """The results of an image's tasks, by the number of the round."""

    taken: dict[int, list[TaskRef]]
    """For each strip, a list of what `take` has returned for its blocks."""
    sent: dict[int, list[TaskRef]]
    shared: dict[int, Any]


def add_whole(
    tasks: Tasks, step: Step, inputs: Mapping[str, Input], image: Index, take: Take
) -> TaskRef:
    """Add one task for a whole image. It returns a list of everything that `take` has returned."""
    everything = [step.window(core) for core in step.cores()]
    run = partial(_whole, step.without_inputs(), take)
    return tasks.add(step.title, image, run, reader(inputs, step.dims, image, everything))


def add_sample(
    tasks: Tasks, step: Step, inputs: Mapping[str, Input], values: Mapping[str, Input], image: Index
) -> TaskRef | None:
    """Add the tasks that give the first shared value."""
    sample, earlier, number = step.sample, list[TaskRef](), 0
    # The windows of one stored image are read in a moment. Any others are worth a task each.
    apart = step.joint or any(layer.is_foreign for layer in inputs.values())
    small = {name: value.argument(value.region({})) for name, value in values.items()}
    while sample:
        parts: list[TaskRef] = []
        for windows in [[window] for window in sample.windows] if apart else [sample.windows]:
            read, index = reader(inputs, step.dims, image, windows), (*image, number, len(parts))
            call = partial(_sampled, sample.map, windows)
            parts.append(tasks.add("sample", index, call, read, *earlier))
        call = partial(_reduced, sample.reduce, list(small), len(parts))
        earlier = [tasks.add("sampled", (*image, number), call, *small.values(), *parts, *earlier)]
        sample, small, number = sample.then, {}, number + 1
    return earlier[0] if earlier else None


def add_rounds(
    tasks: Tasks,
    step: Step,
    inputs: Mapping[str, Input],
    image: Index,
    strips: Sequence[Sequence[Window]],
    take: Take,
    shared: Any,
) -> Rounds:
    """Add a task for each strip in each round. `shared` is the sample's value, or its task."""
    bare, found = step.without_inputs(), Rounds({}, {}, {SAMPLE: shared})
    places = [(*image, *(span.start for span in strip[0])) for strip in strips]
    spill = tasks.add if step.disk else None
    given: list[Any] = [
        reader(inputs, step.dims, image, [*map(step.window, strip)], spill) for strip in strips
    ]
    for number, (name, _, reduce) in enumerate(step.rounds):
        done = [
            tasks.add(name, place, partial(_strip, bare, number, strip, take), own, shared)
            for place, strip, own in zip(places, strips, given)
        ]
        # Each result is split up, so that no part of it stays in memory for the sake of another.
        found.taken[number], given, found.sent[number] = (
            [tasks.add(f"{name}-{part}", at, itemgetter(k), ref) for at, ref in zip(places, done)]
            for k, part in enumerate(("taken", "kept", "sent"))
        )
        if reduce:
            joined = partial(_joined, reduce)
            shared = tasks.add(f"{name}-reduced", image, joined, *found.sent[number])
        found.shared[number] = shared
    return found


def _whole(step: Step, take: Take, read: Reader) -> list[Any]:
    cores, shared, results = step.cores(), None, []
    stream = read.read_each(
        [*(step.sample.windows if step.sample else ()), *map(step.window, cores)]
    )
    if step.sample:
        shared = step.sample.reduce(list(map(step.sample.map, step.sample.windows, stream)))
    given: Iterable[Any] = _blocks(step, cores, read, stream)
    for number, this in enumerate(step.rounds):
        taken, kept, sent = _mapped(step, number, cores, take, given, shared)
        given = _handed_over(kept)
        shared = this.reduce(sent) if this.reduce else shared
        results += taken
    return results


def _handed_over(items: list[Any]) -> Iterator[Any]:
    """Empty `items` from the front, so that the memory or the file of each is freed once used."""
    items.reverse()
    while items:
        yield items.pop()


def _strip(
    step: Step, number: int, cores: Sequence[Window], take: Take, given: Any, shared: Any
) -> tuple[list[Any], ...]:
    if number == 0:
        given = _blocks(step, cores, given, given.read_each([*map(step.window, cores)]))
    return _mapped(step, number, cores, take, given, shared)


def _blocks(
    step: Step, cores: Sequence[Window], read: Reader, stream: Iterator[Layers]
) -> Iterator[Block]:
    for core, layers in zip(cores, stream):
        window = step.window(core)
        yield Block(core, window, layers, partial(read.keep, window, layers))


def _mapped(
    step: Step, number: int, cores: Sequence[Window], take: Take, given: Iterable[Any], shared: Any
) -> tuple[list[Any], ...]:
    """Run one round on some blocks, and return what `take` gives, what they keep, and
    what they send.
    """
    taken, kept, sent = [], [], []
    for core, own in zip(cores, given):
        if (stop := getattr(this_thread, "stop", None)) and stop.is_set():
            raise InterruptedError("the run has ended")
        mapped, inputs = step.rounds[number].map(own, shared), {}
        if number == 0:
            inputs = {k: layer[..., *within(core, own.window)] for k, layer in own.layers.items()}
        copies = {k: inputs[o.copy_of] for k, o in step.outputs.items() if o.copy_of in inputs}
        taken.append(take(core, {**mapped.images, **copies}, inputs))
        kept.append(mapped.kept)
        sent.append(mapped.sent)
    return taken, kept, sent


def _sampled(
    map: Callable[..., Any], windows: Sequence[Window], read: Reader, *earlier: Any
) -> Any:
    return [map(*own, *earlier) for own in zip(windows, read.read_each(windows))]


def _reduced(reduce: Callable[..., Any], names: list[str], count: int, *args: Any) -> Any:
    """Reduce a sample.

    `args` are the sources of the values `names`, then the `count` parts of the sample, and then any
    earlier result.
    """
    values, rest = dict(zip(names, map(Source.read, args))), args[len(names) :]
    return reduce(list(chain(*rest[:count])), *rest[count:], **values)


def _joined(reduce: Callable[[list[Any]], Any], *strips: list[Any]) -> Any:
    return reduce(list(chain(*strips)))
