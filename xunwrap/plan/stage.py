"""`Stage`: a Dataset that is written to one store, part by part."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, Generic, TypeVar

import xarray as xr

from xunwrap.fingerprint import fingerprint
from xunwrap.plan.lazy import inputs_of, output_of, outputs_within, source_of
from xunwrap.plan.parts import COMMON, Labels, Part, Split, block_parts, labels_of, parts_of
from xunwrap.plan.progress import Progress
from xunwrap.plan.reading import Input, foreign
from xunwrap.plan.runner import Job, Runner, count_threads, log
from xunwrap.plan.source import Source
from xunwrap.plan.step import Step
from xunwrap.plan.tasks import (
    TASKS_PER_THREAD,
    Grain,
    Tasks,
    add_sample,
)
from xunwrap.version import __version__

S = TypeVar("S", bound=Split)


@dataclass(frozen=True)
class Stage(Generic[S]):
    """If the main variable is exactly an output of a step, the jobs run that step themselves.

    Every other variable is copied block by block: from its source, or from its foreign chunks.
    """

    data: xr.Dataset
    split: S
    stored: dict[str, Source] = field(default_factory=dict)
    """What the earlier stages of the plan store."""

    @cached_property
    def labels(self) -> Labels:
        return labels_of(self.data, self.split.stack)

    @cached_property
    def variables(self) -> dict[Hashable, xr.Variable]:
        """The variables that tasks write."""
        return {name: v for name, v in self.data.variables.items() if self.split.is_streamed(v)}

    @property
    def step(self) -> Step | None:
        """The step whose input and options determine the variables in `roles`."""
        return self._origin[0]

    @property
    def roles(self) -> dict[Hashable, str]:
        """For each variable that is exactly an output of `step`, the name of that output."""
        return self._origin[1]

    @property
    def is_direct(self) -> bool:
        """Whether the jobs run `step`. Otherwise dask computes its outputs, as foreign arrays."""
        return self._origin[2]

    @cached_property
    def is_joint(self) -> bool:
        """Whether the parts are blocks of all pairs, as in loop closure. No pair can be added."""
        pairs = prod(map(len, self.labels.values()))
        return bool(self.step and self.step.joint) or self.split.pairs_per_block == pairs > 1

    @property
    def title(self) -> str:
        return self.step.title if self.step else "storing"

    @property
    def unit(self) -> str:
        return "blocks" if self.is_joint else "pairs"

    @cached_property
    def parts(self) -> list[Part]:
        """The pairs or the blocks, and `COMMON` if some variable belongs to none of them."""
        common = [COMMON] * bool(self.names(COMMON) or (self.is_joint and self.split.overviews))
        if not self.is_joint:
            return common + parts_of(self.labels, self.split.block)
        return block_parts({d: (n, self.data.sizes[d]) for d, n in self.cut.items()}) + common

    @property
    def cut(self) -> dict[str, int]:
        """The length of a part along each dimension that is cut into parts."""
        if self.is_joint and self.step:
            return dict(zip(self.split.dims, self.step.block))
        dims = self.split.dims if self.is_joint else self.split.stack
        return {dim: self.split.block[dim] for dim in dims}

    def ready(self, finished: Mapping[str, Any]) -> list[Part]:
        """Return the parts that can be computed now.

        In a joint stage, `COMMON` needs all the blocks.
        """
        blocks = [part for part in self.parts if part is not COMMON]
        waits = self.is_joint and any(block.name not in finished for block in blocks)
        return blocks if waits else self.parts

    @cached_property
    def shared(self) -> Any:
        """The value that the blocks of a joint step share. It is computed on first use."""
        if not (self.step and self.step.joint and self.step.sample):
            return None
        found: dict[str, Any] = {}
        runner = Runner(found.__setitem__, Progress.none(), self.stored, count_threads())
        for error in runner.run([job := self.sample_job()], 1).values():
            raise error
        return found[job.name]

    @cached_property
    def identity(self) -> str | None:
        """A checksum of what determines the variables in `roles`, apart from the input's pixels."""
        if (step := self.step) is None:
            return None
        joint = [step.rounds, step.block, self.shared, __version__] if step.joint else []
        return fingerprint([step.options, self.roles, *joint])

    def sample_job(self) -> Job:
        assert self.step and self.step.sample
        values, tasks = inputs_of(self.step.sample.values, self.stored), Tasks()
        add_sample(tasks, self.step, self.inputs, values, ())
        return Job("the sample", tasks, needs=foreign(*self.inputs.values(), *values.values()))

    def grain(self, parts: Sequence[Part], threads: int) -> Grain:
        """Return how `parts` are divided into tasks."""
        count = sum(part is not COMMON for part in parts)
        if self.is_direct and self.step and not self.step.joint:
            return Grain.of(self.step, count, threads, bool(foreign(*self.inputs.values())))
        enough = self.is_joint or count >= threads
        return Grain(count * enough, -(-TASKS_PER_THREAD * threads // max(count, 1)))

    @cached_property
    def _origin(self) -> tuple[Step | None, dict[Hashable, str], bool]:
        found = {name: output_of(variable) for name, variable in self.variables.items()}
        main = self.variables.get(self.split.main)
        if main is None or not (origin := found[self.split.main]) or source_of(main, self.stored):
            return None, {}, False
        step = origin[0]
        roles = {n: at[1] for n, at in found.items() if at and at[0] is step and self._fits(n, *at)}
        if step.options is None or self.split.main not in roles:
            return None, {}, False
        others = [v for name, v in self.variables.items() if name not in roles]
        needs = [at for v in others if not source_of(v, self.stored) for at in outputs_within(v)]
        block = self.split.block
        sides = zip(step.block, step.shape, self.split.dims)
        if any(other is step for other, _ in needs):
            log.info("%s goes through dask's graph, as another variable needs it", step.title)
        elif not step.joint and self.split.pairs_per_block > 1:
            return None, {}, False
        elif any(side % block[dim] and side < size for side, size, dim in sides):
            log.info("%s goes through dask's graph, as the store has other blocks", step.title)
        else:
            return step, roles, True
        return (None, {}, False) if step.joint else (step, roles, False)

    def _fits(self, name: Hashable, step: Step, role: str) -> bool:
        """Tell whether the variable's dimensions are those that the store gives this
        output's axes.
        """
        output, dims = step.outputs[role], self.variables[name].dims
        if output.pick:
            return True
        lead = [dim for dim in dims if dim not in self.split.dims]
        is_stack = step.joint or tuple(lead) == self.split.stack
        return is_stack and output.arranged([*lead, *self.split.dims]) == dims

    @cached_property
    def inputs(self) -> dict[str, Input]:
        """The layers that `step` reads."""
        return inputs_of(self.step.inputs, self.stored) if self.step else {}

    @cached_property
    def outputs(self) -> dict[Hashable, Input]:
        """The `variables`, to be copied."""
        return inputs_of(self.variables, self.stored)

    @property
    def foreign(self) -> list[Any]:
        """The foreign arrays that the jobs read."""
        copied = [v for name, v in self.outputs.items() if name not in self.roles]
        return foreign(*self.inputs.values(), *copied)

    def names(self, part: Part) -> list[Hashable]:
        """Return the variables that belong to `part`."""
        cut = set(self.cut)
        return [n for n, v in self.variables.items() if (cut <= {*v.dims}) != (part is COMMON)]

    def starts(self, part: Part) -> dict[str, int]:
        """Return the position of the part's first image in the data."""
        return {dim: span.start for dim, span in part.region.items() if dim in self.split.stack}

    def reads(self, part: Part) -> list[tuple[Input, Mapping[Any, slice]]]:
        """Return the layers that determine a part, each with the place that it reads."""
        names = self.names(part)
        found = [(self.outputs[name], part.region) for name in names if name not in self.roles]
        if self.step and len(found) < len(names) and part is not COMMON:
            dims = self.step.dims[1:] if self.step.joint else self.step.dims
            place = {theirs: part.region[ours] for theirs, ours in zip(dims, self.cut)}
            found += [(layer, place) for layer in self.inputs.values()]  # type: ignore[misc]
        return found

    def sources(self, part: Part) -> tuple[list[Source], bool]:
        """Return the sources among `reads`, and whether those are all."""
        reads = self.reads(part)
        found = [a.data.select(a.region(at)) for a, at in reads if isinstance(a.data, Source)]
        return found, len(found) == len(reads)
