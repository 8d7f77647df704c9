"""Writing results to cloud-optimized Zarr, part by part, so that an interrupted run can resume.

- A *part* is the unit that is computed, stored and resumed: normally one pair (`partition.py`), and
  after loop closure one spatial block of all pairs (`blocks.py`).
- The *recipe* describes the options, grid and variables, which must not change between runs.
- The *ledger*, kept in the store, holds the recipe and an *entry* for each finished part.
- The *skeleton* is the store's metadata and small variables, without any image data.
"""

from xunwrap.store.zarr.summary import FailedPairsError, Summary
from xunwrap.store.zarr.writer import to_zarr

__all__ = ["FailedPairsError", "Summary", "to_zarr"]
