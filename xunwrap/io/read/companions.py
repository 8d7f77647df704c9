"""Matching each interferogram with its coherence, mask and components."""

import os
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

from xunwrap import dates
from xunwrap.io.read import names
from xunwrap.io.read.band import Band, Unreadable
from xunwrap.io.read.match import dates_key, listed


def with_role(given: Sequence[Band], role: names.Role) -> list[Band]:
    """From each file that the user gave for `role`, the bands so named, or else all of them."""
    telling = {band.file for band in given if band.role == role}
    return [
        replace(band, role=role)
        for band in given
        if band.role == role or (band.file not in telling and (band.role is None or not telling))
    ]


def found_for(signals: Sequence[Band], bands: Sequence[Band]) -> list[Band | None]:
    """For each signal, the one of `bands` that its dates, its name or its folder point to."""
    by_dates: dict[Hashable, list[Band]] = defaultdict(list)
    by_stem: dict[Hashable, list[Band]] = defaultdict(list)
    for band in bands:
        by_dates[dates_key(band)].append(band)
        by_stem[names.stem_of(band.name)].append(band)
    by_dates.pop(None, None)
    for_all = [band for band in bands if band.serves_all]
    return [
        _best(by_dates[dates_key(signal)] or _named_alike(signal, by_stem) or for_all, signal)
        for signal in signals
    ]


def given_for(signals: Sequence[Band], bands: Sequence[Band]) -> list[Band | None]:
    """The same for files that the user named, which may also be one for all, or in order."""
    found, role = found_for(signals, bands), bands[0].role
    are_dated = all(band.facts.dates for band in (*signals, *bands))
    if all(found) or (any(found) and are_dated):
        return found
    if are_dated and any(dates.pair_in(band.name) for band in bands):
        raise ValueError(f"{role}= names {listed(bands)}, but no pair has those dates")
    if len(bands) not in (1, len(signals)):
        raise ValueError(
            f"cannot tell which of {listed(bands)} is the {role} of which of {listed(signals)}; "
            "give one file for all pairs, or one for each in their order"
        )
    return [bands[index % len(bands)] for index in range(len(signals))]


def _named_alike(signal: Band, by_stem: dict[Hashable, list[Band]]) -> list[Band]:
    stem = names.stem_of(signal.name)
    alike = [
        band
        for band in by_stem[stem]
        if not (band.facts.dates and signal.facts.dates)
        and (stem or band.file.parent == signal.file.parent)
    ]
    # A bare name such as `water_mask.tif` serves every pair in and below its folder.
    return alike or [
        band
        for band in by_stem[()]
        if band.role != "conncomp" and signal.file.url.startswith(band.file.parent.url + "/")
    ]


def _best(bands: list[Band], signal: Band) -> Band | None:
    if not bands:
        return None
    best, *others = sorted(bands, key=lambda band: _closeness(band, signal))
    if others and not best.serves_all and _closeness(others[0], signal) == _closeness(best, signal):
        raise ValueError(
            f"both {best} and {others[0]} could be the {best.role} of {signal}; "
            "remove one, or name the right files with coherence= or mask="
        )
    return best


def _closeness(band: Band, signal: Band) -> tuple:
    return (
        band.file != signal.file,
        band.is_by_product != signal.is_by_product,
        band.file.parent != signal.file.parent,
        not isinstance(band.pixels, Unreadable) and band.grid.origin_in(signal.grid) is None,
        # Coherence of filtered phase runs high.
        band.role == "coherence" and names.is_filtered(band.name),
        -len(os.path.commonprefix([str(band), str(signal)])),  # noqa: RUF071
        len(set(names.words_of(band.name)) ^ set(names.words_of(signal.name))),
    )
