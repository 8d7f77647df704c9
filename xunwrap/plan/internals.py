"""Every use of a private name or an undocumented behaviour of dask, xarray or zarr.

None is needed to import xunwrap. Those that only save time return `None` or `False` when the
library has changed, and the caller then takes a slower way to the same result.
"""

from collections.abc import Coroutine
from typing import Any, TypeVar

import dask.array as da
import xarray as xr

T = TypeVar("T")


def in_memory(layer: xr.Variable) -> bool:
    """Tell whether the values are loaded, and not in a file or a dask graph."""
    return bool(getattr(layer, "_in_memory", False))


def wrapped_array(array: da.Array) -> Any:
    """Return the stored array that `dask.array.from_array`, or xarray, has merely cut
    into chunks.
    """
    layers, original = array.dask.layers, f"original-{array.name}"
    task: Any = getattr(layers.get(array.name), "task", None)
    # A getter with keywords holds a lock, which a direct read would ignore.
    plain = hasattr(task, "func") and getattr(task.func, "__name__", "") == "getter"
    if plain and not task.kwargs and layers.keys() == {array.name, original}:
        return layers[original][original]
    return None


def managed_file(thing: object) -> Any:
    """Return what xarray or rioxarray was told to open, if `thing` is their handle on a file."""
    is_manager = any(kind.__name__ == "FileManager" for kind in type(thing).__mro__)
    return next(iter(getattr(thing, "_args", ())), None) if is_manager else None


def unwrapped_store(store: Any) -> Any:
    """Return the Zarr store beneath any wrappers, such as one that logs."""
    while hasattr(store, "_store"):
        store = store._store
    return store


def in_zarr_loop(call: Coroutine[Any, Any, T]) -> T:
    """Wait for a call to a Zarr store. Its connections belong to zarr's own event loop."""
    from zarr.core.sync import sync

    return sync(call)
