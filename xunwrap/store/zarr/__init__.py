"""Writing results to cloud-optimized Zarr, part by part, so that an interrupted run can resume.

- A *part* is the unit that is computed, stored and resumed: normally one pair, and after loop
  closure one spatial block of all pairs.
- The *recipe* describes the options, grid and variables, which must not change between runs.
- The *ledger*, kept in the store, holds the recipe and an *entry* for each finished part.
- The *skeleton* is the store's metadata and small variables, without any image data.
"""
