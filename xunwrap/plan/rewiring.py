"""Editing a lazy result's graph, so that a whole-stack step reads its input from a store.

Unwrapping works on whole images, and loop closure on blocks of all pairs. Chained lazily they would
hold the whole stack in memory, so the writer stores the first result, and the second reads that.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import dask.array as da
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from xunwrap.plan.mapping import OverWindows
from xunwrap.plan.stackwise import is_local


def worth_storing(variables: Iterable[xr.Variable]) -> dict[str, xr.Variable]:
    """The input layers of the earliest whole-stack step that cannot be read window by window."""
    seen: set[str] = set()

    def search(variables: Iterable[xr.Variable]) -> dict[str, xr.Variable]:
        for graph in (variable.data.dask for variable in variables if variable.chunks is not None):
            for name, step in graph.layers.items():
                if isinstance(step, OverWindows) and name not in seen:
                    seen.add(name)
                    if found := search(step.layers.values()) or _computed_input(step):
                        return found
        return {}

    return search(variables)


def _computed_input(step: OverWindows) -> dict[str, xr.Variable]:
    images = {name: v for name, v in step.layers.items() if set(step.dims[-2:]) <= set(v.dims)}
    return {name: v for name, v in images.items() if step.call and not is_local(v)}


class Rewiring:
    """Replaces dask arrays, by their names, with the `stored` variables, throughout a graph."""

    def __init__(self, stored: Mapping[str, xr.Variable]) -> None:
        self._stored = stored
        self._steps: dict[str, OverWindows] = {}

    def variable(self, variable: xr.Variable) -> xr.Variable:
        if variable.chunks is None:
            return variable
        if (stored := self._stored.get(variable.data.name)) is None:
            return variable.copy(deep=False, data=self._array(variable.data))
        stored = stored.copy(deep=False)
        stored.dims, stored.attrs, stored.encoding = (
            variable.dims,
            variable.attrs,
            variable.encoding,
        )
        return stored

    def _array(self, array: da.Array) -> Any:
        layers, needs = dict(array.dask.layers), dict(array.dask.dependencies)
        steps = {name: step for name, step in layers.items() if isinstance(step, OverWindows)}
        for name, step in steps.items():
            if name not in self._steps:
                inputs = {key: self.variable(layer) for key, layer in step.layers.items()}
                self._steps[name] = step.reading(inputs, [self._array(arg) for arg in step.args])
            layers[name] = self._steps[name]
            needs[name] = {needed.name for needed in self._steps[name].needs}
        if not steps:
            return array
        graph = HighLevelGraph(layers, needs).cull_layers([array.name])
        return da.Array(graph, array.name, array.chunks, dtype=array.dtype)
