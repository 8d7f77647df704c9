"""Writing results safely: the commit that every output goes through, and Zarr stores."""
