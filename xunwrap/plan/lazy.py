"""Sources and steps as dask arrays. This is the only module that knows dask's graphs.

An array is exactly a source or an output of a step, which one look-up of its name tells, or else it
is *foreign*. No graph is ever edited. Tasks are made only for the blocks that dask asks for, since
a stack can have millions.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextvars import ContextVar, copy_context
from functools import cached_property, partial
from math import prod
from operator import getitem
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Task
from numpy.typing import DTypeLike

from xunwrap.kernels.windows import Window
from xunwrap.plan.calls import Call
from xunwrap.plan.internals import in_memory, wrapped_array
from xunwrap.plan.notices import this_process
from xunwrap.plan.reading import Input, foreign, reader
from xunwrap.plan.source import (
    BLOCK_SIZE,
    Chunks,
    Images,
    Index,
    ReadImage,
    Source,
    regular_chunks,
    spans,
)
from xunwrap.plan.step import SAMPLE, Layers, Step
from xunwrap.plan.tasks import LARGEST_HELD, Grain, Tasks, add_rounds, add_sample, add_whole

Stored = Mapping[str, Source]
"""The arrays that a plan has stored, by their dask names."""
Wanted = Mapping[str, set[Index]]

_plan: ContextVar[tuple[Stored, int]] = ContextVar("plan")
"""While a plan asks dask for tasks: what it has stored, and its number of threads."""


class _Known(MaterializedLayer):
    """Says what an array is. Dask finds an array by a layer of its name, even an empty one."""

    def __init__(self, what: Source | Step, role: str) -> None:
        super().__init__({})
        self.what, self.role = what, role


class _OnDemand(Layer):
    """The tasks of some arrays. `make(tasks, wanted)` adds those of the wanted blocks of each."""

    has_legacy_tasks = False

    def __init__(
        self, token: str, chunks: Mapping[str, Chunks], make: Callable[[Tasks, Wanted], None]
    ) -> None:
        super().__init__()
        self.token, self._caller, self._make = token, this_process(), make
        self._chunks = {f"{role}-{self.token}": (role, own) for role, own in chunks.items()}

    def arrays(
        self, what: Source | Step, dtypes: Sequence[DTypeLike], needs: Sequence[Any] = ()
    ) -> dict[str, da.Array]:
        if getattr(da, "array_expr_enabled", bool)():
            raise RuntimeError(
                "under dask's array.query-planning no array can be made from tasks, which xunwrap "
                "needs; set DASK_ARRAY__QUERY_PLANNING=False before Python starts"
            )
        own, arrays = f"tasks-{self.token}", {}
        shared = HighLevelGraph.from_collections(own, self, needs)
        for (name, (role, chunks)), dtype in zip(self._chunks.items(), dtypes):
            layers = {**shared.layers, name: _Known(what, role)}
            graph = HighLevelGraph(layers, {**shared.dependencies, name: {own}})
            arrays[role] = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
        return arrays

    def cull(self, keys: set[Any], all_hlg_keys: Collection[Any]) -> tuple[Layer, Any]:
        own = [key for key in keys if isinstance(key, tuple) and key[0] in self._chunks]
        wanted, tasks = defaultdict(set), Tasks(self.token, self._caller, at_once=True)
        for name, *index in own:
            wanted[self._chunks[name][0]].add(tuple(index))
        self._make(tasks, wanted)
        kept = tasks.needed(own)
        needs = {key: set(task.dependencies) for key, task in kept.items()}
        return MaterializedLayer(kept, annotations=self.annotations), needs

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> set[Any]:
        blocks = {name: np.ndindex(*map(len, chunks)) for name, (_, chunks) in self._chunks.items()}
        return {(name, *index) for name in blocks for index in blocks[name]}

    def __getitem__(self, key: Any) -> Any:
        return self._whole[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._whole)

    def __len__(self) -> int:
        """Count only the blocks, since counting the other tasks would create them."""
        return sum(prod(map(len, chunks)) for _, chunks in self._chunks.values())

    @cached_property
    def _whole(self) -> Layer:
        return self.cull(self.get_output_keys(), ())[0]


def output_of(layer: xr.Variable) -> tuple[Step, str] | None:
    """Return the step and the name of its output, if the layer is exactly one."""
    what, role = _known(layer)
    return (what, role) if isinstance(what, Step) else None


def call_of(layer: xr.Variable) -> Call | None:
    """Return the public call that returned exactly this layer, if any."""
    found = output_of(layer)
    return next(filter(None, found[0].calls), None) if found else None


def outputs_within(layer: xr.Variable) -> list[tuple[Step, str]]:
    """Return the outputs that went into a lazy layer.

    This decides what is stored first, never a value.
    """
    layers = layer.data.dask.layers.values() if layer.chunks is not None else ()
    return [(k.what, k.role) for k in layers if isinstance(k, _Known) and isinstance(k.what, Step)]


def source_of(layer: xr.Variable, stored: Stored | None = None) -> Source | None:
    """Return the layer as a source, or `None` if dask has to compute it."""
    preferred, (what, role) = layer.encoding.get("preferred_chunks", {}), _known(layer)
    chunk = tuple(preferred.get(dim, 1) for dim in layer.dims) if preferred else None
    if layer.chunks is None:
        array, chunk = (layer.values, None) if in_memory(layer) else (layer, chunk)
    elif stored and layer.data.name in stored:
        return stored[layer.data.name]
    elif isinstance(what, Source):
        return what
    elif what:
        original = what.outputs[role].copy_of
        return source_of(what.inputs[original], stored) if original else None
    elif (array := wrapped_array(layer.data)) is None:
        return None
    return Source.of(array, layer.shape, layer.dtype, chunk)


def inputs_of(layers: Mapping[Any, xr.Variable], stored: Stored) -> dict[Any, Input]:
    return {k: Input(v.dims, source_of(v, stored) or v.data) for k, v in layers.items()}


def loaded_pieces(layer: xr.Variable) -> list[np.ndarray] | None:
    """Return the values of a layer that is in memory, whole or merely cut into chunks."""
    if layer.chunks is None:
        return [layer.values] if in_memory(layer) else None
    own = layer.data.dask.layers.get(layer.data.name)
    if type(own) is not MaterializedLayer:
        return None
    pieces: list[Any] = [getattr(piece, "value", piece) for piece in own.values()]
    return pieces if pieces and all(isinstance(piece, np.ndarray) for piece in pieces) else None


def from_source(source: Source, block: Sequence[int] = (BLOCK_SIZE, BLOCK_SIZE)) -> da.Array:
    """Return a dask array whose chunks have the shape `block`, and length 1 along any
    axes before.
    """
    sides = (*(1 for _ in source.shape), *block)[len(block) :]
    chunks = regular_chunks(sides, source.shape)
    layer = _OnDemand(uuid4().hex, {"open": chunks}, partial(_add_source, source, chunks))
    return layer.arrays(source, [source.dtype])["open"]


def rechunked(layer: xr.Variable, block: Sequence[int]) -> da.Array:
    """Return the layer in chunks of the shape `block`. If it is a source, it stays one."""
    return from_source(source, block) if (source := source_of(layer)) else layer.data.rechunk(block)


def lazy_images(
    readers: Sequence[ReadImage],
    shape: tuple[int, ...],
    dtype: np.dtype,
    block: tuple[int, int] = (BLOCK_SIZE, BLOCK_SIZE),
    chunk: Index | None = None,
) -> da.Array:
    """Return an array of `shape`, given a picklable function for each of its images."""
    images = Images(dict(zip(np.ndindex(shape[:-2]), readers)))
    return from_source(Source.of(images, shape, dtype, chunk), block)


def selected(data: xr.Dataset, picks: Mapping[Hashable, slice | Sequence[int]]) -> xr.Dataset:
    """Return `data.isel(picks)`, in which lazy sources stay sources."""
    chosen = data.isel(picks)
    for name, layer in data.data_vars.variables.items():
        if layer.chunks and picks.keys() & layer.dims and (source := source_of(layer)):
            source = source.select([picks.get(dim, slice(None)) for dim in layer.dims])
            array: Any = from_source(source, layer.data.chunksize)
            chosen[name] = chosen.variables[name].copy(data=array)
    return chosen


def from_step(step: Step) -> dict[str, da.Array]:
    """Return the outputs of a step."""
    values = step.sample.values if step.sample else {}
    needs = foreign(*inputs_of(step.inputs, {}).values(), *inputs_of(values, {}).values())
    chunks = {role: step.chunks(role) for role in step.outputs}
    layer = _OnDemand(step.token, chunks, partial(_add_step, step))
    return layer.arrays(step, [output.dtype for output in step.outputs.values()], needs)


def graph_of(
    tasks: Mapping[Any, Task], keys: list[Any], needs: list[Any], stored: Stored, threads: int
) -> Mapping[Any, Any]:
    """Return `tasks`, and those that give the chunks that they need of foreign arrays."""
    if not needs:
        return tasks
    context = copy_context()
    context.run(_plan.set, (stored, threads))
    graph = HighLevelGraph.from_collections(f"plan-{uuid4().hex}", dict(tasks), needs)
    return context.run(da.optimize, graph, keys)


def _known(layer: xr.Variable) -> tuple[Source | Step | None, str]:
    known = layer.data.dask.layers.get(layer.data.name) if layer.chunks is not None else None
    return (known.what, known.role) if isinstance(known, _Known) else (None, "")


def _add_source(source: Source, chunks: Chunks, tasks: Tasks, wanted: Wanted) -> None:
    axes = spans(chunks)
    for role, blocks in wanted.items():
        for index in blocks:
            tasks.add(role, index, Source.read, source.select(tuple(map(getitem, axes, index))))


def _add_step(step: Step, tasks: Tasks, wanted: Wanted) -> None:
    stored, threads = _plan.get(({}, 0))
    inputs, bare = inputs_of(step.inputs, stored), step.without_inputs()
    cores, counts = step.cores(), [*map(len, regular_chunks(step.block, step.shape))]
    images: dict[Index, list[tuple[str, Index, int]]] = defaultdict(list)
    for role, blocks in wanted.items():
        if source := stored.get(f"{role}-{tasks.token}"):
            _add_source(source, step.chunks(role), tasks, {role: blocks})
            continue
        output = step.outputs[role]
        for index in blocks:
            if output.pick:
                images[()].append((role, index, 0))
                continue
            unarranged = np.array(index)[np.argsort(output.axes or range(len(index)))].tolist()
            image = tuple(unarranged[len(output.lead) : -len(counts)])
            at = int(np.ravel_multi_index(unarranged[-len(counts) :], counts))
            if name := output.copy_of:
                read = reader({name: inputs[name]}, step.dims, image, [cores[at]])
                tasks.add(role, index, partial(_copied, bare, role, cores[at]), read)
            else:
                images[image].append((role, index, at))
    whole = 0
    if threads and not step.joint and prod(step.shape) <= LARGEST_HELD and len(step.rounds) > 1:
        whole = Grain.of(step, len(images), threads, False).whole
    for number, image in enumerate(sorted(images)):
        _add_image(step, tasks, inputs, stored, image, cores, images[image], number < whole)


def _add_image(
    step: Step,
    tasks: Tasks,
    inputs: Mapping[str, Input],
    stored: Stored,
    image: Index,
    cores: list[Window],
    blocks: list[tuple[str, Index, int]],
    is_whole: bool,
) -> None:
    """Add the tasks of `blocks`: an output's name, the block's index, and its place in `cores`."""
    take = partial(_placed, step.without_inputs())
    if is_whole:
        done = add_whole(tasks, step, inputs, image, take)
        for role, index, at in blocks:
            tasks.add(
                role, index, partial(_of, step.outputs[role].round * len(cores) + at, role), done
            )
        return
    outputs = [step.outputs[role] for role, _, _ in blocks]
    needs_all = any(output.round > (SAMPLE if output.pick else 0) for output in outputs)
    places = range(len(cores)) if needs_all else sorted({at for _, _, at in blocks})
    values = inputs_of(step.sample.values, stored) if step.sample else {}
    sample = add_sample(tasks, step, inputs, values, image)
    rounds = add_rounds(tasks, step, inputs, image, [[cores[at]] for at in places], take, sample)
    strips = {at: number for number, at in enumerate(places)}
    for (role, index, at), output in zip(blocks, outputs):
        if output.pick:
            tasks.add(role, index, output.picked, rounds.shared[output.round])
        else:
            tasks.add(role, index, partial(_of, 0, role), rounds.taken[output.round][strips[at]])


def _placed(step: Step, core: Window, images: Layers, _: Layers) -> Layers:
    own = [role for role in images if not step.outputs[role].copy_of]
    return {role: step.placed(role, core, images[role])[1] for role in own}


def _of(place: int, role: str, taken: list[Layers]) -> np.ndarray:
    return taken[place][role]


def _copied(step: Step, role: str, core: Window, read: Any) -> np.ndarray:
    return step.placed(role, core, read.read(core)[step.outputs[role].copy_of])[1]
