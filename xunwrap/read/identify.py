"""Identifying what a path holds, and the warnings for the guesses that this took."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from xunwrap.read import linked
from xunwrap.read.agreement import disagreements
from xunwrap.read.assemble import assemble
from xunwrap.read.band import Band
from xunwrap.read.fault_traces import split_traces, with_traces
from xunwrap.read.files import Catalog
from xunwrap.read.geometry import with_terrain
from xunwrap.read.inventory import Inventory, take_inventory
from xunwrap.read.masks import mask_summary
from xunwrap.read.match import listed
from xunwrap.read.native import Native, open_native
from xunwrap.read.options import Paths, checked
from xunwrap.read.subset import cropped


def identify(
    source: Paths,
    keywords: Mapping[str, Any],
    without: Collection[str] = (),
    *,
    prefers_dates: bool = False,
) -> tuple[Native | Inventory, xr.Dataset]:
    """Return what was found in `source`, and its Dataset. Closing the Dataset closes the files.

    The files with the addresses `without` are passed over. With `prefers_dates`, linked phases are
    taken even if there are interferograms too.
    """
    options = checked(keywords)
    catalog = Catalog(options.get("storage_options", {}))
    if not (files := catalog.expand(source)):
        raise FileNotFoundError(f"there are no files in {source}")
    if prefers_dates and linked.in_dolphin(files):
        options.setdefault("input_format", linked.FORMAT)
    with catalog.opened:
        traces, options = split_traces(catalog, options)
        found = open_native(files, catalog, options) or take_inventory(
            files, catalog, options, without
        )
        stack = found.dataset if isinstance(found, Native) else assemble(found, options)
        near = None if isinstance(found, Native) else found.pairs[0].signal.file
        if not (isinstance(found, Native) and found.is_list):
            stack = with_terrain(stack, found.grid, near, catalog, options)
            stack, grid = cropped(with_traces(stack, traces, found.grid), found.grid, options)
            found = replace(found, grid=grid)
        found = replace(found, warnings=(*found.warnings, *passed_over(catalog)))
        stack.set_close(catalog.opened.pop_all().close)
    return found, stack


def warnings_for(found: Native | Inventory, stack: xr.Dataset) -> list[str]:
    """Return the warnings for a stack: one for each guess, however many files it concerns."""
    sentences = [*filter(None, mask_summary(stack)[1:]), *found.warnings]
    if isinstance(found, Native):
        return [*sentences, *remarks(found.bands.values(), "warnings")]
    sentences += remarks((band for pair in found.pairs for band in pair.bands), "warnings")
    sentences += disagreements([pair.signal for pair in found.pairs], stack)
    for role, outcome in (
        ("coherence", "it is estimated from the phase"),
        ("mask", "none is used"),
    ):
        lacking = [p.signal for p in found.pairs if all(band.role != role for band in p.bands)]
        if 0 < len(lacking) < len(found.pairs):
            sentences.append(f"{listed(lacking, 2)}: no {role} was found, so {outcome}")
    return sentences


def passed_over(catalog: Catalog) -> list[str]:
    """Return a warning for each cause for which a file that was found could not be used."""
    files: dict[str, list[str]] = defaultdict(list)
    for file, cause in catalog.passed_over.items():
        files[cause].append(file)
    return [f"{listed(names, 1)}: {cause}" for cause, names in files.items()]


def remarks(bands: Iterable[Band], kind: str) -> list[str]:
    """Return each distinct entry of the bands' `kind`, "notes" or "warnings", with the
    files concerned.
    """
    concerned: dict[str, dict[str, None]] = defaultdict(dict)
    for band in bands:
        for remark in getattr(band, kind):
            concerned[remark][str(band)] = None
    return [f"{listed(list(names), 1)}: {remark}" for remark, names in concerned.items()]
