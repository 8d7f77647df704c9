"""Finding the step by which a lazy result is computed in blocks of all pairs, as in loop closure.

Such a result can be computed one block at a time, in any number of runs. Its images come straight
from the blocks. Its other variables, such as counts for each pair, may need a few numbers from
every block, which are kept as the blocks end and put back into the graph.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode

from xunwrap.kernels.windows import Window
from xunwrap.plan.execute import scheduler
from xunwrap.plan.graph import OnDemand, regular_chunks
from xunwrap.plan.internals import only_selects, only_transposes
from xunwrap.plan.mapping import OverWindows, Result
from xunwrap.plan.sources import regions

BlockFunction = Callable[..., Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class StackStep:
    """A call of `map_blocks` on a whole stack."""

    step: OverWindows
    roles: Mapping[Hashable, str]
    """For each variable that is an image output of the step, the name of that output."""

    @classmethod
    def of(cls, variables: Mapping[Hashable, xr.Variable], main: Hashable) -> Self | None:
        """The step that gives the variable `main`, if no block has to be computed twice."""
        found = {name: _output(variable) for name, variable in variables.items()}
        if (output := found.get(main)) is None:
            return None
        step = output[0]
        self = cls(step, {name: at[1] for name, at in found.items() if at and at[0] is step})
        others = [v for name, v in variables.items() if name not in self.roles and v.chunks]
        if any(self._needs_blocks(variable.data) for variable in others):
            return None
        return self if all(map(is_local, step.layers.values())) else None

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords of `map_blocks`."""
        assert self.step.call is not None
        return self.step.call.keywords

    @cached_property
    def summaries(self) -> list[str]:
        """The outputs that have a few numbers for each block, and no pixels."""
        return [role for role, result in self.settings["results"].items() if not result.per_pixel]

    @cached_property
    def args(self) -> list[Any]:
        """The values of the lazy scalars that all blocks share."""
        get, lazy = scheduler(), self.settings["args"]
        return [get(da.optimize(arg.dask, [(arg.name,)]), [(arg.name,)])[0] for arg in lazy]

    @cached_property
    def windows(self) -> dict[tuple[int, int], Window]:
        """The pixels of each block, by its row and column among the blocks."""
        sizes = {dim: n for layer in self.step.layers.values() for dim, n in layer.sizes.items()}
        shape = [sizes[dim] for dim in self.step.dims[-2:]]
        rows, columns = regions(regular_chunks(self.settings["block"], shape))
        places = product(range(len(rows)), range(len(columns)))
        return {(i, j): (rows[i], columns[j]) for i, j in places}

    def mapped(self, function: BlockFunction, results: Mapping[str, Result]) -> dict[str, da.Array]:
        """What `function(origin, layers, *args)` gives on the step's own blocks."""
        assert self.step.call is not None
        bound = partial(_with_args, function, self.args)
        return self.step.call(function=bound, results=results, args=())

    def given(
        self, variable: xr.Variable, summaries: Mapping[tuple[int, int], Mapping[str, Any]]
    ) -> xr.Variable:
        """`variable`, computed from the known summaries of each block and not from the blocks."""
        if variable.chunks is None:
            return variable
        array = variable.data
        known = {arg.name: {(arg.name,): v} for arg, v in zip(self.settings["args"], self.args)}
        for role in self.summaries:
            dtype, lead, _ = self.settings["results"][role]
            known[self.step.key(role)[0]] = {
                self.step.key(role, *[0] * len(lead), *at): np.array(of[role], dtype)[
                    ..., None, None
                ]
                for at, of in summaries.items()
            }
        layers, needs = dict(array.dask.layers), dict(array.dask.dependencies)
        for name in known.keys() & layers.keys():
            layers[name] = MaterializedLayer({k: DataNode(k, v) for k, v in known[name].items()})
            needs[name] = set()
        graph = HighLevelGraph(layers, needs).cull_layers([array.name])
        values: Any = da.Array(graph, array.name, array.chunks, dtype=array.dtype)
        return variable.copy(data=values)

    def _needs_blocks(self, array: da.Array) -> bool:
        images = self.step.outputs.keys() - self.summaries
        return any(self.step.key(role)[0] in array.dask.layers for role in images)


def _with_args(function: BlockFunction, args: Sequence[Any], *block: Any) -> Any:
    return function(*block, *args)


def _output(variable: xr.Variable) -> tuple[OverWindows, str] | None:
    """The step and its output, if `variable` is one of its images, at most transposed."""
    if variable.chunks is None:
        return None
    graph, name = variable.data.dask, variable.data.name
    # With more axes, their names would not tell how they were transposed.
    while only_transposes(name) and variable.ndim <= 3:
        (name,) = graph.dependencies[name]
    for below in graph.dependencies.get(name, ()):
        step = graph.layers[below]
        if isinstance(step, OverWindows) and step.call and set(step.dims[-2:]) <= {*variable.dims}:
            for role, result in step.call.keywords["results"].items():
                if result.per_pixel and step.key(role) == (name,):
                    return step, role
    return None


def is_local(layer: xr.Variable) -> bool:
    """Whether a window of the layer can be computed without the rest, unlike an unwrapped one."""
    if layer.chunks is None:
        return True
    graph = layer.data.dask
    return all(
        not (isinstance(step, OverWindows) and (step.options or step.call))
        and (isinstance(step, Blockwise | OnDemand) or only_selects(name) or not len(step))
        for name, step in graph.layers.items()
        if graph.dependencies[name] or isinstance(step, OnDemand)
    )
