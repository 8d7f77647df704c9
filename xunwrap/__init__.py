"""Fast, tiled InSAR phase unwrapping for xarray and dask."""

from xunwrap.version import __version__

__all__ = ["__version__"]
