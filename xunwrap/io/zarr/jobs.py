"""The dask tasks that store one part of a result and take the checksums of its input."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr
import zarr
from dask.array.core import normalize_chunks
from dask.highlevelgraph import HighLevelGraph

from xunwrap.io.zarr.digest import checksum, combine
from xunwrap.io.zarr.geozarr import overview_path
from xunwrap.io.zarr.layout import StoreLayout
from xunwrap.io.zarr.target import Target
from xunwrap.version import __version__

Region = tuple[slice, ...]
Receipt = tuple[str, str, int]
"""What a task hands back: the kind of figure, the variable, and the figure."""

_COUNTED: Mapping[str, Callable[[np.ndarray], np.ndarray]] = {
    "unwrapped_phase": np.isfinite,
    "conncomp": lambda labels: labels > 0,
}


@dataclass
class Job:
    """Tasks that end in one `result`: the part's entry in the ledger."""

    name: str
    pairs: int
    blocks: int = 0
    """How many tasks can run side by side: the blocks of the largest variable."""
    tasks: dict[Any, Any] = field(default_factory=dict)
    arrays: list[Any] = field(default_factory=list)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def result(self) -> str:
        return f"finish-{self.token}"

    def graph(self) -> HighLevelGraph:
        layer = {**self.tasks, self.result: (_entry, list(self.tasks))}
        return HighLevelGraph.from_collections(self.result, layer, self.arrays)

    def add_checksums(self, variables: Mapping[Hashable, xr.Variable], layout: StoreLayout) -> None:
        for name, variable in variables.items():
            if variable.chunks is None:
                chunks = normalize_chunks(layout.block_shape(variable), variable.shape)
            else:
                chunks = variable.chunks
            for region, block in self._blocks(variable, chunks):
                self._add("checksum", partial(_checksum, str(name), region), block)

    def add_writes(
        self,
        variables: Mapping[Hashable, xr.Variable],
        corner: Mapping[str, int],
        layout: StoreLayout,
        target: Target,
    ) -> None:
        """Each block has its own task, which waits for nothing else and so frees memory early."""
        for name, variable in variables.items():
            shape = layout.block_shape(variable)
            chunks = normalize_chunks(shape, variable.shape)
            if variable.chunks not in (None, chunks):
                variable = variable.copy(deep=False, data=variable.data.rechunk(chunks))
            offsets = [corner.get(str(dim), 0) for dim in variable.dims]
            writes = [
                self._add("write", partial(_write, target, str(name), _moved(at, offsets)), block)
                for at, block in self._blocks(variable, chunks)
            ]
            if layout.is_image(variable):
                self._add_overviews(str(name), variable, offsets, writes, layout, target)

    def _add_overviews(
        self,
        name: str,
        variable: xr.Variable,
        offsets: Sequence[int],
        writes: list[Any],
        layout: StoreLayout,
        target: Target,
    ) -> None:
        """Each level is read back from the last that it can be thinned from."""
        shape = layout.block_shape(variable)
        written = {1: writes}
        for factor in layout.overviews:
            parent = max(level for level in written if factor % level == 0)
            ready = self._add("wait", _nothing, written[parent])
            thinned = [dim in layout.dims for dim in variable.dims]
            steps = [factor // parent if thin else 1 for thin in thinned]
            sizes = [-(-n // factor) if thin else n for n, thin in zip(variable.shape, thinned)]
            paths = [f"{overview_path(level)}/{name}" for level in (parent, factor)]
            written[factor] = [
                self._add("thin", partial(_thin, target, paths, _moved(at, offsets), steps), ready)
                for _, at in _regions(normalize_chunks(shape, sizes))
            ]

    def _blocks(self, variable: xr.Variable, chunks: Any) -> Iterator[tuple[Region, Any]]:
        """Each block's region, and its dask key or else a task that loads it."""
        self.blocks = max(self.blocks, int(np.prod([len(sizes) for sizes in chunks])))
        if variable.chunks is not None:
            self.arrays.append(variable.data)
        for index, region in _regions(chunks):
            if variable.chunks is None:
                yield region, (variable[region].to_numpy,)
            else:
                yield region, (variable.data.name, *index)

    def _add(self, verb: str, function: Callable[..., Any], argument: Any) -> Any:
        key = (f"{verb}-{self.token}", len(self.tasks))
        self.tasks[key] = (function, argument)
        return key


def _regions(chunks: Sequence[Sequence[int]]) -> Iterator[tuple[tuple[int, ...], Region]]:
    spans = [[slice(*ends) for ends in pairwise(np.cumsum([0, *c]).tolist())] for c in chunks]
    return zip(np.ndindex(*map(len, spans)), product(*spans))


def _moved(region: Region, offsets: Sequence[int]) -> Region:
    return tuple(slice(span.start + by, span.stop + by) for span, by in zip(region, offsets))


def _checksum(name: str, region: Region, block: np.ndarray) -> Receipt:
    return "input", name, checksum(np.asarray(block), [span.start for span in region])


def _write(target: Target, name: str, region: Region, block: np.ndarray) -> Receipt | None:
    block = np.asarray(block)
    with target.writing():
        _open(target, name)[region] = block
    return ("pixels", name, int(_COUNTED[name](block).sum())) if name in _COUNTED else None


def _thin(
    target: Target, paths: Sequence[str], region: Region, steps: Sequence[int], _: None
) -> None:
    wide = tuple(slice(s.start * step, s.stop * step, step) for s, step in zip(region, steps))
    with target.writing():
        _open(target, paths[1])[region] = _open(target, paths[0])[wide]


def _open(target: Target, path: str) -> zarr.Array:
    """Opened anew in each task, so that a worker that cannot see the store fails."""
    try:
        return zarr.open_array(target.store, path=path, mode="r+")
    except FileNotFoundError as error:
        raise FileNotFoundError("it is gone, or not on a disk that all workers share") from error


def _nothing(_: Any) -> None:
    return None


def _entry(receipts: Sequence[Receipt | None]) -> dict[str, Any]:
    figures: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for kind, name, figure in filter(None, receipts):
        figures[kind][name].append(figure)
    return {
        "input": {name: combine(parts) for name, parts in figures["input"].items()},
        "pixels": {name: sum(parts) for name, parts in figures["pixels"].items()},
        "version": __version__,
    }
