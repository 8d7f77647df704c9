"""Letting the steps of a lazy result that need all pairs at once read their input from a store."""

from collections.abc import Iterable, Mapping
from typing import Any

import dask.array as da
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from xunwrap.chunks.mapping import OverWindows
from xunwrap.chunks.stackwise import is_local


def worth_storing(variables: Iterable[xr.Variable]) -> dict[str, xr.Variable]:
    """The computed images that the first such step reads, by name; empty if it can read all."""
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
    """Puts `stored` variables in the place of the dask arrays of these names."""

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
