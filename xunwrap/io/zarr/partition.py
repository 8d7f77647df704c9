"""A result, cut into the parts that are stored one by one."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import dask.array as da
import xarray as xr

from xunwrap.chunks.jobs import Job
from xunwrap.chunks.tracing import Origin, trace
from xunwrap.io.commit.inputs import Inputs, Watch
from xunwrap.io.zarr.jobs import (
    OTHER_FORM,
    Arrays,
    Variables,
    add_checksums,
    add_overviews,
    add_taken_checksums,
    add_writes,
    new_job,
)
from xunwrap.io.zarr.layout import StoreLayout
from xunwrap.io.zarr.pairs import Labels, Part, labels_of, parts_of

COMMON = Part("the layers common to all pairs", {}, size=0)

Entries = Mapping[str, Any]
"""The ledger's entries of the finished parts."""


@dataclass(frozen=True)
class Partition:
    """Which variables each part holds, and which input it came from."""

    data: xr.Dataset
    layout: StoreLayout
    watch: Watch = field(default_factory=Watch)
    unit: ClassVar[str] = "pairs"

    @cached_property
    def labels(self) -> Labels:
        return labels_of(self.data, self.layout.stack)

    @cached_property
    def parts(self) -> list[Part]:
        """The pairs, and before them `COMMON` if some variable belongs to no one pair."""
        return [COMMON] * bool(self._variables(COMMON)) + parts_of(self.labels, self.layout.block)

    @property
    def together(self) -> bool:
        """Whether all pairs are computed together, as in loop closure, so none can be added."""
        return self.layout.pairs_per_block > 1 and len(self.parts) == 1

    def begin(self) -> None:
        """Compute what all parts share, so that its errors come before a store is made."""

    def ready(self, finished: Entries) -> list[Part]:
        """The parts that can be computed or checked once these are finished."""
        return self.parts

    def checksums(self, part: Part, finished: Entries) -> Job:
        """The job that finds what `part` is made from, by reading as little as will tell.

        What comes straight from the pipeline is known by its input, and by which of its pixels
        were selected. Any other variable has to be computed, and stands for itself.
        """
        job, variables = new_job(part.name, part.size), self._variables(part)
        inputs: Variables = {}
        by_input = part.name not in finished or "signal" in finished[part.name]["input"]
        traced = [n for n in variables if n in self.origins] if by_input and part.size == 1 else []
        for name in traced:
            inputs, variables[name] = self.origins[name].of(part.region)
        # A part that is about to be computed is read by its tiles anyway.
        is_due = bool(traced) and part.name not in finished
        if is_due and (taken := self.origins[traced[-1]].checksums(part.region)):
            job.arrays.append(self.data.variables[traced[-1]].data)
            add_taken_checksums(job, taken)
        else:
            add_checksums(job, "input", inputs or variables, self.layout)
        add_checksums(job, "variables", variables if inputs else {}, self.layout)
        if part.name in finished and "mask" in inputs:
            # A reader gives one image where all pairs have the same mask, as for a single pair.
            signal, mask = inputs["signal"], inputs["mask"]
            other = mask.set_dims(signal.dims) if mask.ndim == 2 else mask[(0,) * (mask.ndim - 2)]
            add_checksums(job, OTHER_FORM, {"mask": other}, self.layout)
        self.watch.start(part.name, Inputs.of(dict(job.graph().cull({job.result}))).files)
        return job

    def writes(
        self, parts: list[Part], stored: Labels, finished: Entries, arrays: Arrays
    ) -> Iterator[Job]:
        """The jobs that put `parts` where a store with the labels `stored` has them."""
        places = {dim: {name: i for i, name in enumerate(stored[dim])} for dim in stored}
        for part in parts:
            corner = {
                dim: places[dim][self.labels[dim][span.start]] for dim, span in part.region.items()
            }
            job, variables = self.checksums(part, finished), self._variables(part)
            written = add_writes(job, variables, corner, self.layout, arrays)
            add_overviews(job, variables, corner, self.layout, arrays, written)
            yield job

    def lasting(self, finished: Entries) -> Entries:
        """The entries that a finished store keeps."""
        return finished

    def grown(self, stored: xr.Dataset, dim: str, added: list[int]) -> xr.Dataset:
        """The form, without pixels, of `stored` with the positions `added` of the data after it."""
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
        block, sizes = self.layout.block, self.data.sizes
        parted = {dim for dim in self.layout.stack if not 1 < block[dim] == sizes[dim]}
        chosen = {
            name: variable
            for name, variable in self.data.variables.items()
            if self.layout.is_streamed(variable)
            and (parted <= set(variable.dims)) != (part is COMMON)
        }
        return cut(chosen, part)

    @cached_property
    def origins(self) -> dict[Hashable, Origin]:
        """Only of a result whose attributes still give its options, as the recipe compares them."""
        images = {name: v for name, v in self.data.variables.items() if self.layout.is_image(v)}
        found = {name: trace(variable, self.layout.dims) for name, variable in images.items()}
        options = self.data.attrs.get("options")
        return {
            n: origin for n, origin in found.items() if origin and origin.step.options == options
        }


def cut(variables: Mapping[Hashable, xr.Variable], part: Part) -> Variables:
    return {
        name: variable.isel(part.region, missing_dims="ignore")
        for name, variable in variables.items()
    }
