"""Running a NumPy function lazily, over overlapping blocks of images.

The blocks depend only on the image's shape, never on how the input is chunked, so the result
is the same bit for bit for any chunking.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import GraphNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from xunwrap.kernels.windows import Window, with_margin
from xunwrap.plan.graph import Index, Key, OnDemand, Output, regular_chunks
from xunwrap.plan.reading import Reader
from xunwrap.plan.sources import BLOCK_SIZE, regions


class Result(NamedTuple):
    """One of the arrays that a mapped function returns for a block."""

    dtype: DTypeLike
    lead: tuple[int, ...] = ()
    """Its axes before the block's rows and columns."""
    per_pixel: bool = True
    """If false, it has only the `lead` axes, and each block is one pixel of the whole result."""


ReadLayers = Callable[[Index, Window], GraphNode]
"""A task that gives a window of each layer by name: of one image, or of all for the index `()`."""


class OverWindows(OnDemand):
    """Tasks that read windows of named layers, whose dimensions are among `(*stack, y, x)`.

    `make` gets a `ReadLayers` as its first argument. `reread` names the layers that each task reads
    for itself, as `Reader` describes.
    """

    options: str | None = None
    """If set, each output image depends only on the same input image and on these options."""
    call: partial[dict[str, da.Array]] | None = None
    """If set: the call of `map_blocks` on a whole stack that made this, all in keywords."""

    def __init__(
        self,
        outputs: Mapping[str, Output],
        make: Callable[[ReadLayers, Key, set[Index]], Iterable[GraphNode]],
        layers: Mapping[str, xr.Variable],
        dims: Sequence[Hashable],
        reread: Collection[str] = (),
        needs: Sequence[da.Array] = (),
    ) -> None:
        self.layers, self.dims, self.args = layers, tuple(dims), needs
        self._make, self._reread = make, reread
        readers = {name: Reader(layer, dims, name in reread) for name, layer in layers.items()}
        shared = [array for reader in readers.values() for array in reader.needs]
        super().__init__(outputs, partial(_with_reads, make, readers, dims), [*shared, *needs])

    def reading(self, layers: Mapping[str, xr.Variable], args: Sequence[da.Array]) -> "OverWindows":
        """The same tasks under the same names, on other arrays that have the same values."""
        other = OverWindows(self.outputs, self._make, layers, self.dims, self._reread, args)
        other._token, other.options = self._token, self.options
        other.call = self.call and partial(self.call, layers=layers, args=args)
        return other


def _with_reads(
    make: Callable[..., Iterable[GraphNode]],
    readers: Mapping[str, Reader],
    dims: Sequence[Hashable],
    *args: Any,
) -> Iterator[GraphNode]:
    def read(image: Index, window: Window) -> GraphNode:
        place = dict(zip(dims, image)) | dict(zip(dims[-2:], window))
        return Task(None, _by_name, tuple(readers), *(r.window(place) for r in readers.values()))

    readers = {name: reader.renewed() for name, reader in readers.items()}
    yield from make(read, *args)
    for reader in readers.values():
        yield from reader.tasks.values()


def _by_name(names: Sequence[str], *values: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(names, values))


def map_blocks(
    function: Callable[..., Mapping[str, np.ndarray]],
    layers: Mapping[str, xr.Variable],
    dims: Sequence[Hashable],
    results: Mapping[str, Result],
    *,
    block: Sequence[int],
    halo: int = 0,
    whole_stack: bool = False,
    reread: Collection[str] = (),
    args: Sequence[da.Array] = (),
    title: str = "map",
) -> dict[str, da.Array]:
    """Call `function(origin, layers, *args)` on each block with its halo, and crop its results.

    `origin` is the image's row and column of the first pixel, and `args` are lazy scalars. The
    function gets one image at a time, and the results have the axes `(*lead, *stack, y, x)`; or
    with `whole_stack` it gets all images at once, and they have `(*lead, y, x)`.
    """
    sizes = {dim: size for layer in layers.values() for dim, size in layer.sizes.items()}
    stack = () if whole_stack else tuple((1,) * sizes[dim] for dim in dims[:-2])
    sides = regular_chunks(block, [sizes[dim] for dim in dims[-2:]])
    outputs = {}
    for name, (dtype, lead, per_pixel) in results.items():
        image = sides if per_pixel else tuple((1,) * len(side) for side in sides)
        outputs[name] = Output(dtype, (*((size,) for size in lead), *stack, *image))
    run = partial(_run_block, function, results, len(stack))

    def make(read: ReadLayers, key: Key, blocks: set[Index]) -> Iterator[Task]:
        (rows, columns), scalars = regions(sides), [TaskRef((name,)) for name in names]
        for index in {block[-2 - len(stack) :] for block in blocks}:
            core = rows[index[-2]], columns[index[-1]]
            outer, inner = with_margin(core, halo, (rows[-1].stop, columns[-1].stop))
            origin = outer[0].start, outer[1].start
            task = Task(key(title, *index), run, origin, inner, read(index[:-2], outer), *scalars)
            yield task
            for name, result in results.items():
                yield Task(key(name, *[0] * len(result.lead), *index), getitem, task.ref(), name)

    names = [arg.name for arg in args]
    step = OverWindows(outputs, make, layers, dims, reread, args)
    if whole_stack:
        what = partial(map_blocks, function=function, layers=layers, dims=dims, results=results)
        step.call = partial(
            what, block=block, halo=halo, whole_stack=True, reread=reread, args=args, title=title
        )
    return step.arrays()


def map_arrays(
    function: Callable[..., np.ndarray],
    arrays: Sequence[xr.Variable | xr.DataArray | da.Array | None],
    halo: int,
    dtype: DTypeLike,
    *,
    bands: int | None = None,
    reread: bool = False,
    align: Sequence[int] = (1, 1),
) -> da.Array:
    """`map_blocks` for a `function(origin, *images)` that returns an image, or `bands` of them.

    The first array has all dimensions, as `(*stack, y, x)`; bare dask arrays have the last of them.
    The rows and columns of the blocks are multiples of `align`.
    """
    named = next((a.dims for a in arrays if hasattr(a, "dims")), None)  # type: ignore[union-attr]
    dims = named or tuple(range(np.ndim(arrays[0])))  # type: ignore[arg-type]
    layers = {
        str(number): xr.as_variable(a if hasattr(a, "dims") else (dims[-a.ndim :], a))
        for number, a in enumerate(arrays)
        if a is not None
    }
    return map_blocks(
        partial(_positional, function, len(arrays)),
        layers,
        dims,
        {"image": Result(dtype, (bands,) if bands else ())},
        block=[max(BLOCK_SIZE // step, 1) * step for step in align],
        halo=halo,
        reread=layers if reread else (),
    )["image"]


def gather(
    combine: Callable[..., Any],
    function: Callable[..., Any],
    layers: Mapping[str, xr.Variable],
    dims: Sequence[Hashable],
    windows: Sequence[Window],
    reread: Collection[str] = (),
) -> da.Array:
    """The lazy scalar `combine([function(origin, layers), ...])` over windows of all images."""

    def make(read: ReadLayers, key: Key, _: set[Index]) -> Iterator[Task]:
        samples = [
            Task(key("sample", i), function, (y.start, x.start), read((), (y, x)))
            for i, (y, x) in enumerate(windows)
        ]
        yield from samples
        yield Task(key("gather"), combine, List(*(task.ref() for task in samples)))

    return OverWindows({"gather": Output(object, ())}, make, layers, dims, reread).arrays()[
        "gather"
    ]


def _run_block(
    function: Callable[..., Mapping[str, np.ndarray]],
    results: Mapping[str, Result],
    stack_dims: int,
    origin: tuple[int, int],
    inner: Window,
    *args: Any,
) -> dict[str, np.ndarray]:
    found, blocks = function(origin, *args), {}
    for name, (dtype, lead, per_pixel) in results.items():
        values = found[name][..., *inner] if per_pixel else found[name][..., None, None]
        shape = (*lead, *(1,) * stack_dims, *values.shape[-2:])
        blocks[name] = np.ascontiguousarray(values, dtype).reshape(shape)
    return blocks


def _positional(
    function: Callable[..., np.ndarray], count: int, origin: tuple[int, int], layers: Mapping
) -> dict[str, np.ndarray]:
    return {"image": function(origin, *(layers.get(str(number)) for number in range(count)))}
