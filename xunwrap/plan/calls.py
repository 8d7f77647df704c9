"""`Call`: the public call that made a step, so that a plan can repeat it on other data.

To append, a plan puts the input on the store's grid, or closes the loops of the old and the new
pairs together. Both need the same call with another input.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import xarray as xr


class Call(NamedTuple):
    function: Callable[..., xr.Dataset]
    data: Any
    keywords: Mapping[str, Any]
    result: xr.Dataset
    """As it was returned."""

    def explains(self, edited: xr.Dataset, dims: Collection[Hashable]) -> bool:
        """Tell whether all variables of `edited` on any of these dimensions are still the
        result's.
        """
        own = self.result.variables
        return all(
            name in own and _is_same(variable, own[name])
            for name, variable in edited.variables.items()
            if set(dims) & set(variable.dims)
        )

    def again(self, edited: xr.Dataset, data: Any, **keywords: Any) -> xr.Dataset:
        """Return the result for `data`, edited likewise: in its attributes, and its list
        of variables.
        """
        fresh, old = self.function(data, **{**self.keywords, **keywords}), self.result
        fresh = fresh.drop_vars(
            [name for name in old.variables if name not in edited.variables], errors="ignore"
        )
        for name, variable in edited.variables.items():
            if name not in old.variables or not _is_same(variable, old.variables[name]):
                fresh[name] = variable
            elif name in fresh.variables:
                own = fresh.variables[name]
                own.attrs = _edited(own.attrs, old.variables[name].attrs, variable.attrs)
        fresh.attrs = _edited(fresh.attrs, old.attrs, edited.attrs)
        return fresh.set_coords([name for name in edited.coords if name in fresh.variables])

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as an empty tuple, since only the caller's process needs the call."""
        return tuple, ()


def _edited(fresh: Mapping, old: Mapping, edited: Mapping) -> dict[Any, Any]:
    changed = {key: v for key, v in edited.items() if key not in old or repr(old[key]) != repr(v)}
    return {key: v for key, v in fresh.items() if key in edited or key not in old} | changed


def _is_same(one: xr.Variable, other: xr.Variable) -> bool:
    if one.chunks is None and other.chunks is None:
        return one.equals(other)
    return one.dims == other.dims and getattr(one.data, "name", 0) == getattr(other.data, "name", 1)
