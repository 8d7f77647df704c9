"""Tile geometry, the steps of the pipeline, and their dask graph."""
