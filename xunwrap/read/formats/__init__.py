"""One reader module for each format.

Each has `claims(file, catalog, options)`, which says whether the file is in its format, mostly from
names and neighbouring files, and `bands(file, catalog, options)`, which lists its images. Constants
in these modules are fixed by the format, unless they say otherwise.
"""

from types import ModuleType

from xunwrap.read.formats import (
    aria,
    dolphin,
    gamma,
    geotiff,
    gmtsar,
    hyp3,
    isce2,
    licsar,
    licsbas,
    mintpy,
    netcdf,
    nisar,
    npy,
    raw,
    roipac,
    snap,
    zarr_store,
)
from xunwrap.read.formats.raw import SUFFIXES as RAW_SUFFIXES

__all__ = ["FORMATS", "RAW_SUFFIXES"]

FORMATS: dict[str, ModuleType] = {
    "zarr": zarr_store,
    "hyp3": hyp3,
    "licsar": licsar,
    "licsbas": licsbas,
    "aria": aria,
    "dolphin": dolphin,
    "geotiff": geotiff,
    "gmtsar": gmtsar,
    "mintpy": mintpy,
    "nisar": nisar,
    "netcdf": netcdf,
    "npy": npy,
    "isce2": isce2,
    "roipac": roipac,
    "snap": snap,
    "gamma": gamma,
    "raw": raw,
}
"""The first module that claims a file reads it, so special formats precede general ones."""
