"""Everything that knows how dask, xarray and zarr work inside."""
