"""Reopening the input files of a result, for exports that need their grid or amplitude."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from affine import Affine

from xunwrap.data.grid import Grid
from xunwrap.read.band import Band, Unreadable
from xunwrap.read.checks import checked_band
from xunwrap.read.decode import Placed
from xunwrap.read.discover import READ_ERRORS, bands_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats.raw import RawPixels


def reopened(paths: Iterable[Path]) -> dict[Path, list[Band]]:
    """Return the interferograms or phases in each local file.

    One that is gone or unreadable has none.
    """
    catalog, found = Catalog({}), {}
    with catalog.opened:
        for path in dict.fromkeys(paths):
            files = {File(path.as_posix()): True} if path.is_file() else {}
            found[path] = [
                band
                for band in bands_of(files, catalog, {})
                if band.role in (None, "wrapped", "unwrapped")
                and not isinstance(band.pixels, Unreadable)
            ]
    return found


def amplitude_of(band: Band, grid: Grid) -> Placed | None:
    """Return a reader on `grid` whose magnitude is the amplitude of `band`, or None.

    It reads a complex band itself, or the first band of an ISCE2 or ROI_PAC file such as `.unw`.
    """
    if band.dtype.kind != "c":
        if not (band.format in ("isce2", "roipac") and (first := first_band(band))):
            return None
        return placed(first, grid)
    with suppress(*READ_ERRORS):
        return placed(checked_band(replace(band, role="wrapped"), {}), grid)
    return None


def first_band(last: Band) -> Band | None:
    """Return the first band of a multi-band raw file without header bytes, given a later one."""
    if not isinstance(last.pixels, RawPixels) or not last.pixels.start:
        return None
    return replace(last, pixels=replace(last.pixels, start=0))


def placed(band: Band, grid: Grid) -> Placed | None:
    """Return a reader of `band` on `grid`, or None if their pixels do not align.

    A map must overlap `grid`, and an image in radar geometry must cover it. A cropped grid in radar
    geometry has the rows and columns of the whole image as its coordinates.
    """
    own = band.grid
    if own.transform is None and grid.transform is not None and not grid.crs:
        own = replace(own, transform=Affine.identity())
    if bool(own.crs) != bool(grid.crs) or (origin := own.origin_in(grid)) is None:
        return None
    ends = np.add(origin, own.shape)
    if not grid.crs and (max(origin) > 0 or (ends < grid.shape).any()):
        return None
    if min(ends) <= 0 or (np.array(origin) >= grid.shape).any():
        return None
    return Placed(band, origin, np.complex64(0) if band.dtype.kind == "c" else np.float32("nan"))
