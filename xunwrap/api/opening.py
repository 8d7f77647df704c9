"""`open_stack`, which opens a processor's files as a lazy Dataset."""

import warnings
from typing import Unpack

import xarray as xr

from xunwrap.read.identify import identify, warnings_for
from xunwrap.read.options import Options, Paths


def open_stack(source: Paths, **keywords: Unpack[Options]) -> xr.Dataset:
    """Open interferograms, linked phases or points, with coherence and masks, as one lazy Dataset.

    The format, the dates and the georeferencing come from names and headers. Only headers and a
    small sample of each image are read at this point. Each guess gives a warning, and an ambiguous
    file gives an error that names it. `xunwrap info` shows how every file will be read.

    Parameters
    ----------
    source
        A file, a folder (searched with its subfolders), a glob or a URL, or a list of these. Or one
        Zarr store object, such as the `store` of an Icechunk session.
    input_format
        Read only this format: "geotiff", "netcdf", "zarr", "npy", "raw", "roipac", "isce2",
        "gamma", "snap", "gmtsar", "hyp3", "licsar", "licsbas", "aria", "dolphin", "mintpy",
        "nisar" or "linked". The last takes dolphin's `linked_phase/` instead of its interferograms.
    select
        A glob, or part of a name, that picks the interferograms among the files, variables and
        bands: "fine.int", "*_ll.grd", "HH", "frequencyB", "band 2".
    kind
        "wrapped" or "unwrapped": which products to take where there are both (by default the
        wrapped). It also overrides what the name of a file suggests.
    coherence, mask
        Files to use in place of those found, given like `source`; False for none. They are
        matched by date, name or order, and a single one serves every pair. In a mask, nonzero
        is valid. A georeferenced mask is resampled to the stack, and a GeoJSON file keeps the
        inside of its polygons. Several masks for the whole stack all apply. GeoJSON lines mask
        nothing: they become the variable `fault_trace`, along which the phase may jump.
    coherence_scale
        The stored value that stands for a coherence of 1. By default 255 for bytes, else 1.
    invert_mask
        True if nonzero marks the pixels to leave out, as when 1 is water.
    width, dtype
        The pixels per row and the type of raw binary files, such as 600 and "complex64".
    byte_order
        "little" or "big", for raw files, whatever their headers say.
    units
        Of the phase: "radians", "degrees", "cycles", "bytes" (256 to a cycle), or the radians
        per stored unit. This also turns off the check that the values look like phase.
        For a CSV table of displacements: "m", "cm" or "mm".
    nodata
        The value that marks no-data in the phase. NaN always does, so `nodata=np.nan` makes
        every number valid.
    dates, bperp
        For each interferogram in the order given (a folder's are in the order of their paths,
        or of their dates without `dates`): its reference and secondary date, as
        "20200101_20200113" or a tuple, and its perpendicular baseline in metres.
    january_first
        0 or 1: the day of the year that 1 January has in dates written as YYYYDDD.
    wavelength
        Of the radar, in metres.
    height, incidence, slant_range
        A file of heights in metres, of incidence angles in degrees, or of slant ranges in metres,
        in place of one that is found near the interferograms; False for none. The last two may
        also be a number.
    crs, transform
        Anything that rasterio takes as a CRS, and the affine transform (a, b, c, d, e, f) of
        the stack, in which (c, f) is the outer corner of the first pixel.
    bbox
        West, south, east and north of the part to read, in degrees. They are taken in the stack's
        own coordinates if it has no CRS, or if they lie beyond the range of degrees. For an image
        without coordinates: first column, first row, last column + 1, last row + 1.
    start, end
        Read only the pairs that have both dates in this period, such as "2021-01-01". Both days
        are included.
    skip_unreadable
        Leave out a pair that has an unreadable file, or another grid than most, and
        give the cause in `attrs["skipped"]`.
    storage_options
        Passed to fsspec for URLs, such as `{"anon": True}`.

    Returns
    -------
    xarray.Dataset
        `interferogram` (complex), `phase` or `unwrapped_phase` (radians, with the files' sign)
        on `(pair, y, x)`, and `coherence`, `mask` and `conncomp` where there are any. No-data is
        NaN or complex 0. `height`, `incidence` and `slant_range` are maps, where they are known.
        `reference_date`, `secondary_date`, `bperp` and `source_file` lie along
        `pair`. The attributes are `source_format`, `sign_convention` and, where known,
        `wavelength`, `nlooks`, `azimuth_looks` and `range_looks`, the `masks` applied, and the
        headers' metadata under MintPy's names. A NetCDF file or Zarr store that already has these
        variables keeps its own dimensions, and one that xunwrap wrote opens as written.
        Reading a damaged pair of such a store raises an `OSError` that names it.
        Linked phases lie along `time`, and lists along `point`; both are signed as pairs are.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> import xunwrap
    >>> folder = tempfile.TemporaryDirectory()
    >>> for pair in ("20200101_20200113", "20200113_20200125"):
    ...     np.ones((40, 60), "complex64").tofile(pathlib.Path(folder.name, f"{pair}.int"))
    >>> stack = xunwrap.open_stack(folder.name, width=60)
    >>> dict(stack.interferogram.sizes)
    {'pair': 2, 'y': 40, 'x': 60}
    >>> folder.cleanup()
    """
    import rioxarray  # noqa: F401

    found, stack = identify(source, keywords)
    for message in warnings_for(found, stack):
        warnings.warn(message, stacklevel=2)
    return stack
