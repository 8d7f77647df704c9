"""Fast, tiled InSAR phase unwrapping for xarray and dask.

Importing it gives every Dataset and DataArray the accessor `unwrap`. The names in `__all__` here
and in `xunwrap.solvers`, and the accessor's methods, are public; all other modules are internal.
"""

from xunwrap import bootstrap
from xunwrap.version import __version__

if not bootstrap.IS_COMMAND:  # Each command imports only what it needs.
    from xunwrap import solvers
    from xunwrap.accessor import UnwrapAccessor
    from xunwrap.api.arrays import unwrap
    from xunwrap.api.conversions import height_of_ambiguity
    from xunwrap.api.opening import open_stack
    from xunwrap.api.pairs import select_pairs
    from xunwrap.api.samples import simulate_dates, simulate_stack
    from xunwrap.store.zarr.summary import FailedPairsError

__all__ = [
    "FailedPairsError",
    "UnwrapAccessor",
    "__version__",
    "height_of_ambiguity",
    "open_stack",
    "select_pairs",
    "simulate_dates",
    "simulate_stack",
    "solvers",
    "unwrap",
]
