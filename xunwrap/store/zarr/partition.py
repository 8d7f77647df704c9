"""Splitting a result into the parts that are stored one by one, and building each part's job."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import dask.array as da
import xarray as xr

from xunwrap.plan.jobs import Job
from xunwrap.plan.tracing import Origin, trace
from xunwrap.store.commit.inputs import Inputs, InputWatch
from xunwrap.store.zarr.jobs import (
    RESHAPED_INPUT,
    Arrays,
    Variables,
    add_checksums,
    add_overviews,
    add_tile_checksums,
    add_writes,
    new_job,
)
from xunwrap.store.zarr.layout import StoreLayout
from xunwrap.store.zarr.pairs import Labels, Part, labels_of, parts_of

COMMON = Part("the layers common to all pairs", {}, size=0)
"""The part for variables that belong to no single pair, such as a DEM. Its name is stored."""

Entries = Mapping[str, Any]
"""The ledger's entries of the finished parts."""


@dataclass(frozen=True)
class Partition:
    """A result split by pair: the variables of each part, and the input they come from."""

    data: xr.Dataset
    layout: StoreLayout
    watch: InputWatch = field(default_factory=InputWatch)
    unit: ClassVar[str] = "pairs"

    @cached_property
    def labels(self) -> Labels:
        return labels_of(self.data, self.layout.stack)

    @cached_property
    def parts(self) -> list[Part]:
        """The pairs, and before them `COMMON` if some variable belongs to no one pair."""
        return [COMMON] * bool(self._variables(COMMON)) + parts_of(self.labels, self.layout.block)

    @property
    def is_joint(self) -> bool:
        """Whether all pairs are computed jointly, as in loop closure, so that none can be added."""
        return self.layout.pairs_per_block > 1 and len(self.parts) == 1

    def begin(self) -> None:
        """Compute what all parts share, so that its errors come before a store is made."""

    def ready(self, finished: Entries) -> list[Part]:
        """The parts that can be computed or checked, given those that are `finished`."""
        return self.parts

    def checksum_job(self, part: Part, finished: Entries) -> Job:
        """The job that takes the checksums by which `part` is recognised in a later run.

        For a variable that comes straight from unwrapping, they cover its input and which pixels
        were selected, so nothing is unwrapped. Any other variable is computed, and its values are
        used.
        """
        job, variables = new_job(part.name, part.size), self._variables(part)
        inputs: Variables = {}
        by_input = part.name not in finished or "signal" in finished[part.name]["input"]
        traced = [n for n in variables if n in self.origins] if by_input and part.size == 1 else []
        for name in traced:
            inputs, variables[name] = self.origins[name].of(part.region)
        # The tile tasks of a pending part read its input anyway, and take the checksums.
        is_pending = bool(traced) and part.name not in finished
        if is_pending and (taken := self.origins[traced[-1]].checksums(part.region)):
            job.arrays.append(self.data.variables[traced[-1]].data)
            add_tile_checksums(job, taken)
        else:
            add_checksums(job, "input", inputs or variables, self.layout)
        add_checksums(job, "variables", variables if inputs else {}, self.layout)
        if part.name in finished and "mask" in inputs:
            # A mask is 2-D if all pairs of a run share it, and otherwise has the stack dimensions.
            # The earlier run may have had the other shape, so either checksum is accepted.
            signal, mask = inputs["signal"], inputs["mask"]
            other = mask.set_dims(signal.dims) if mask.ndim == 2 else mask[(0,) * (mask.ndim - 2)]
            add_checksums(job, RESHAPED_INPUT, {"mask": other}, self.layout)
        self.watch.start(part.name, Inputs.of(dict(job.graph().cull({job.result}))).files)
        return job

    def write_jobs(
        self, parts: list[Part], stored: Labels, finished: Entries, arrays: Arrays
    ) -> Iterator[Job]:
        """The jobs that write `parts`, at their positions in a store whose labels are `stored`."""
        places = {dim: {name: i for i, name in enumerate(stored[dim])} for dim in stored}
        for part in parts:
            corner = {
                dim: places[dim][self.labels[dim][span.start]] for dim, span in part.region.items()
            }
            job, variables = self.checksum_job(part, finished), self._variables(part)
            written = add_writes(job, variables, corner, self.layout, arrays)
            add_overviews(job, variables, corner, self.layout, arrays, written)
            yield job

    def final_entries(self, finished: Entries) -> Entries:
        """The ledger entries that the finished store keeps."""
        return finished

    def extended(self, stored: xr.Dataset, dim: str, added: list[int]) -> xr.Dataset:
        """`stored` with the data's positions `added` appended along `dim`, without pixels."""
        variables = {}
        for name, variable in self.data.variables.items():
            if dim in variable.dims and self.layout.is_streamed(variable):
                sizes = {**variable.sizes, dim: stored.sizes[dim] + len(added)}
                empty = da.empty(tuple(sizes.values()), dtype=variable.dtype, chunks=-1)
                variable = xr.Variable(variable.dims, empty, variable.attrs)
            elif dim in variable.dims:
                both = stored.variables[name], variable.isel({dim: added})
                joined = xr.Variable.concat([v.to_base_variable() for v in both], dim)
                variable = xr.Variable(joined.dims, joined.values, variable.attrs)
            variables[name] = variable
        return xr.Dataset(variables, attrs=stored.attrs).set_coords(list(self.data.coords))

    def _variables(self, part: Part) -> Variables:
        """The streamed variables that belong to `part`, sliced to its region."""
        block, sizes = self.layout.block, self.data.sizes
        split_dims = {dim for dim in self.layout.stack if not 1 < block[dim] == sizes[dim]}
        chosen = {
            name: variable
            for name, variable in self.data.variables.items()
            if self.layout.is_streamed(variable)
            and (split_dims <= set(variable.dims)) != (part is COMMON)
        }
        return select_part(chosen, part)

    @cached_property
    def origins(self) -> dict[Hashable, Origin]:
        """The unwrapping step behind each image variable that comes straight from one.

        A step counts only if the attribute `options` still states its options. Otherwise the recipe
        would not notice a change in them.
        """
        images = {name: v for name, v in self.data.variables.items() if self.layout.is_image(v)}
        found = {name: trace(variable, self.layout.dims) for name, variable in images.items()}
        options = self.data.attrs.get("options")
        return {
            n: origin for n, origin in found.items() if origin and origin.step.options == options
        }


def select_part(variables: Mapping[Hashable, xr.Variable], part: Part) -> Variables:
    return {
        name: variable.isel(part.region, missing_dims="ignore")
        for name, variable in variables.items()
    }
