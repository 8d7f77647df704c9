"""Results as cloud-optimized Zarr, written pair by pair so that a broken run can go on."""

from xunwrap.io.zarr.summary import FailedPairsError, Summary
from xunwrap.io.zarr.writer import to_zarr

__all__ = ["FailedPairsError", "Summary", "to_zarr"]
