"""Storing results that are computed in spatial blocks of all pairs, such as by loop closure."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xunwrap.data.schema import main_image
from xunwrap.fingerprint import fingerprint
from xunwrap.plan.digest import checksum
from xunwrap.plan.jobs import Job
from xunwrap.plan.mapping import Result
from xunwrap.plan.stackwise import BlockFunction, StackStep
from xunwrap.store.commit.inputs import Inputs
from xunwrap.store.zarr.jobs import (
    Arrays,
    TaskReport,
    Variables,
    add_checksums,
    add_overviews,
    add_writes,
    new_job,
)
from xunwrap.store.zarr.layout import StoreLayout
from xunwrap.store.zarr.ledger import RESERVED
from xunwrap.store.zarr.pairs import Labels, Part, parts_of
from xunwrap.store.zarr.partition import COMMON, Entries, Partition, select_part
from xunwrap.version import __version__

_CHECKSUM = "input checksum"


@dataclass(frozen=True)
class Blocks(Partition):
    """A partition whose parts are the blocks of `step`, followed by `COMMON`.

    `COMMON` holds the other variables and the overviews. It comes last, because it uses the
    per-block *summaries* (small outputs, such as error counts) that the blocks' ledger entries
    hold.
    """

    step: StackStep = field(kw_only=True)
    unit: ClassVar[str] = "blocks"

    @classmethod
    def of(cls, data: xr.Dataset, layout: StoreLayout) -> Self | None:
        """`None` unless a `StackStep` computes `data`, in blocks that match those of `layout`."""
        step = StackStep.of(data.variables, main_image(data).name)
        if step is None or step.step.dims[-2:] != layout.dims:
            return None
        sides = zip(layout.dims, step.settings["block"])
        fits = all(side == layout.block[dim] or side >= data.sizes[dim] for dim, side in sides)
        return cls(data, layout, step=step) if fits else None

    @cached_property
    def parts(self) -> list[Part]:
        return [*self._blocks.values(), COMMON]

    @property
    def is_joint(self) -> bool:
        return True

    def begin(self) -> None:
        _ = self._settings

    def ready(self, finished: Entries) -> list[Part]:
        blocks = self.parts[:-1]
        return self.parts if all(part.name in finished for part in blocks) else blocks

    def checksum_job(self, part: Part, finished: Entries) -> Job:
        job = new_job(part.name, part.size)
        if part is COMMON:
            add_checksums(job, "input", self._others(finished), self.layout)
        else:
            self._add_report(job, part, self._checked)
        return job

    def write_jobs(
        self, parts: list[Part], stored: Labels, finished: Entries, arrays: Arrays
    ) -> Iterator[Job]:
        for part in parts:
            if part is COMMON:
                job, others = self.checksum_job(part, finished), self._others(finished)
                written = add_writes(job, others, {}, self.layout, arrays)
                add_overviews(job, self._images | others, {}, self.layout, arrays, written)
            else:
                job = new_job(part.name, part.size)
                self._add_report(job, part, self._computed)
                corner = {dim: span.start for dim, span in part.region.items()}
                add_writes(job, select_part(self._images, part), corner, self.layout, arrays)
            yield job

    def final_entries(self, finished: Entries) -> Entries:
        """One entry for the whole stack, as one per block would slow down opening the store."""
        pixels: Counter[str] = Counter()
        for entry in finished.values():
            pixels.update(entry["pixels"])
        whole = parts_of(self.labels, self.data.sizes)[0].name  # type: ignore[arg-type]
        return {whole: {"input": {}, "pixels": dict(pixels), "version": __version__}}

    @cached_property
    def _blocks(self) -> dict[tuple[int, int], Part]:
        return {
            at: Part(f"block at {y.start}, {x.start}", dict(zip(self.layout.dims, (y, x))), 1)
            for at, (y, x) in self.step.windows.items()
        }

    @cached_property
    def _places(self) -> dict[str, tuple[int, int]]:
        return {part.name: at for at, part in self._blocks.items()}

    @cached_property
    def _settings(self) -> int:
        """A checksum of everything that determines a block, apart from its input pixels."""
        self.watch.start(COMMON.name, Inputs.of(self.data).files)
        given = [self.step.settings[name] for name in ("function", "block", "halo")]
        names = [list(self.step.step.layers), self.step.roles]
        return int(fingerprint([given, names, self.step.args, __version__]), 16)

    @cached_property
    def _computed(self) -> dict[str, da.Array]:
        """The step's outputs, and the checksum of each block's input."""
        return self._mapped(self.step.settings["function"], self.step.settings["results"])

    @cached_property
    def _checked(self) -> dict[str, da.Array]:
        """Only the checksum of each block's input, without running the step's function."""
        return self._mapped(_nothing, {})

    def _mapped(self, function: BlockFunction, results: Mapping[str, Result]) -> dict[str, Any]:
        self.begin()
        results = {**results, _CHECKSUM: Result(np.uint64, per_pixel=False)}
        return self.step.mapped(partial(_with_checksum, function), results)

    @cached_property
    def _images(self) -> Variables:
        images: dict[Hashable, xr.Variable] = {}
        for name, role in self.step.roles.items():
            dims = self.data.variables[name].dims
            order = (*(dim for dim in dims if dim not in self.layout.dims), *self.layout.dims)
            images[name] = xr.Variable(order, self._computed[role]).transpose(*dims)
        return images

    def _others(self, finished: Entries) -> Variables:
        """The variables of `COMMON`, computed from the summaries of the finished blocks."""
        summaries = {at: finished[part.name]["summaries"] for at, part in self._blocks.items()}
        return {
            name: self.step.given(variable, summaries)
            for name, variable in self.data.variables.items()
            if self.layout.is_streamed(variable) and name not in self.step.roles
        }

    def _add_report(self, job: Job, part: Part, arrays: Mapping[str, da.Array]) -> None:
        """Add the task that reports a block's input checksum and summaries."""
        small = {role: arrays[role] for role in [*self.step.summaries, _CHECKSUM] if role in arrays}
        keys = [(a.name, *[0] * (a.ndim - 2), *self._places[part.name]) for a in small.values()]
        job.arrays += small.values()
        job.blocks = 1
        job.add("note", partial(_block_report, self._settings, list(small)), *map(TaskRef, keys))


def partition_of(
    data: xr.Dataset, zarr_format: int = 3, sharded: bool = True, overviews: Sequence[int] = ()
) -> Partition:
    """Validate the result and the options, and split it into blocks or else into pairs."""
    if taken := [name for name in RESERVED if name in data.variables]:
        raise ValueError(f"the name {taken[0]!r} is reserved in a store; rename that variable")
    layout = StoreLayout.of(data, zarr_format, sharded, overviews)
    data = data.copy()
    for name in data.coords:
        if not layout.is_image(data.variables[name]):
            data.variables[name].load()
    return Blocks.of(data, layout) or Partition(data, layout)


def _nothing(*_: Any) -> dict[str, np.ndarray]:
    return {}


def _with_checksum(
    function: BlockFunction, origin: tuple[int, int], layers: Mapping[str, np.ndarray], *args: Any
) -> dict[str, np.ndarray]:
    """Call `function` on a block and add its input's checksum, so the input is read only once."""
    sums = {name: checksum(layer, [0] * layer.ndim) for name, layer in layers.items()}
    total = np.array(int(fingerprint(sums), 16), np.uint64)
    return {**function(origin, layers, *args), _CHECKSUM: total}


def _block_report(settings: int, roles: list[str], *blocks: np.ndarray) -> TaskReport:
    values = {role: block[..., 0, 0].tolist() for role, block in zip(roles, blocks)}
    inputs = [("input", "settings", settings), ("input", "pixels", values.pop(_CHECKSUM))]
    return [*inputs, *(("summaries", role, value) for role, value in values.items())]
