"""`open_stack`, which opens a processor's files as a lazy Dataset."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import xarray as xr

from xunwrap.read.assemble import assemble
from xunwrap.read.band import Band
from xunwrap.read.fault_traces import split_traces, with_traces
from xunwrap.read.files import Catalog
from xunwrap.read.inventory import Inventory, take_inventory
from xunwrap.read.masks import mask_summary
from xunwrap.read.match import listed
from xunwrap.read.native import Native, open_native
from xunwrap.read.options import Options, Paths, checked
from xunwrap.read.subset import cropped


def open_stack(source: Paths, **keywords: Unpack[Options]) -> xr.Dataset:
    """Open interferograms, with their coherence and masks, as one lazy Dataset.

    The format, the dates and the georeferencing come from names and headers. Only headers and a
    small sample of each image are read at this point. Each guess gives a warning, and an ambiguous
    file gives an error that names it. `xunwrap info` shows how every file will be read.

    Parameters
    ----------
    source
        A file, a folder (searched with its subfolders), a glob or a URL, or a list of these.
    input_format
        Read only this format: "geotiff", "netcdf", "zarr", "npy", "raw", "roipac", "isce2",
        "gamma", "snap", "gmtsar", "hyp3", "licsar", "licsbas", "aria", "dolphin", "mintpy" or
        "nisar".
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
        Leave out a pair that has an unreadable file, and give the cause in `attrs["skipped"]`.
    storage_options
        Passed to fsspec for URLs, such as `{"anon": True}`.

    Returns
    -------
    xarray.Dataset
        `interferogram` (complex), `phase` or `unwrapped_phase` (radians, with the files' sign)
        on `(pair, y, x)`, and `coherence`, `mask` and `conncomp` where there are any. No-data is
        NaN or complex 0. `reference_date`, `secondary_date`, `bperp` and `source_file` lie along
        `pair`. The attributes are `source_format`, `sign_convention` and, where known,
        `wavelength`, `nlooks`, `azimuth_looks` and `range_looks`, the `masks` applied, and the
        headers' metadata under MintPy's names. A NetCDF file or Zarr store that already has these
        variables keeps its own dimensions, and one that xunwrap wrote opens as written.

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
    found, stack = identify(source, keywords)
    for message in warnings_for(found, stack):
        warnings.warn(message, stacklevel=2)
    return stack


def identify(source: Paths, keywords: Mapping[str, Any]) -> tuple[Native | Inventory, xr.Dataset]:
    """What was found in `source`, and its Dataset. Closing the Dataset closes the files."""
    options = checked(keywords)
    catalog = Catalog(options.get("storage_options", {}))
    if not (files := catalog.expand(source)):
        raise FileNotFoundError(f"there are no files in {source}")
    with catalog.opened:
        traces, options = split_traces(catalog, options)
        found = open_native(files, catalog, options) or take_inventory(files, catalog, options)
        stack = found.dataset if isinstance(found, Native) else assemble(found, options)
        stack, grid = cropped(with_traces(stack, traces, found.grid), found.grid, options)
        found = replace(found, grid=grid)
        stack.set_close(catalog.opened.pop_all().close)
    return found, stack


def warnings_for(found: Native | Inventory, stack: xr.Dataset) -> list[str]:
    """The warnings for a stack: one for each guess, however many files it concerns."""
    sentences = list(filter(None, mask_summary(stack)[1:]))
    if isinstance(found, Native):
        return sentences + remarks(found.bands.values(), "warnings")
    sentences += remarks((band for pair in found.pairs for band in pair.bands), "warnings")
    for role, outcome in (
        ("coherence", "it is estimated from the phase"),
        ("mask", "none is used"),
    ):
        lacking = [p.signal for p in found.pairs if all(band.role != role for band in p.bands)]
        if 0 < len(lacking) < len(found.pairs):
            sentences.append(f"{listed(lacking, 2)}: no {role} was found, so {outcome}")
    return sentences


def remarks(bands: Iterable[Band], kind: str) -> list[str]:
    """Each distinct entry of the bands' `kind`, "notes" or "warnings", with the files concerned."""
    concerned: dict[str, dict[str, None]] = defaultdict(dict)
    for band in bands:
        for remark in getattr(band, kind):
            concerned[remark][str(band)] = None
    return [f"{listed(list(names), 1)}: {remark}" for remark, names in concerned.items()]
