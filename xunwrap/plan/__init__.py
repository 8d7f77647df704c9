"""Building and running dask graphs over windows of images. No radar, and no file formats."""
