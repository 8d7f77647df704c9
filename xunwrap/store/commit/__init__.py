"""Crash-safe writing of any output: a Zarr store, or a set of ordinary files.

1. Claim the output, so that there is one writer at a time (`claim.py`).
2. Check that no file to be replaced is an input (`input_guard.py`).
3. Build and verify the result in the work area, normally the folder `OUTPUT.work` (`work.py`).
4. Swap it into place. The swap is recorded first, so the next run can complete it after a crash.
"""
