"""Matching each interferogram with its coherence, mask and connected components."""

import os
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

from xunwrap.data import dates
from xunwrap.read import names
from xunwrap.read.band import Band, Unreadable
from xunwrap.read.match import dates_key, listed


def with_role(given: Sequence[Band], role: names.Role) -> list[Band]:
    """Return the bands to use from the files that the user gave for `role`.

    These are the bands whose names give that role and, from the other files, the bands whose names
    give none. If no band has that role, all are used.
    """
    files_with_role = {band.file for band in given if band.role == role}
    return [
        replace(band, role=role)
        for band in given
        if band.role == role
        or (band.file not in files_with_role and (band.role is None or not files_with_role))
    ]


def match_found(signals: Sequence[Band], bands: Sequence[Band]) -> list[Band | None]:
    """Return, for each signal, the one of `bands` that belongs to it, or None.

    This is a heuristic. The first rule that gives candidates decides, and `_distance` ranks them:

    1. The band has the same two dates.
    2. Its name is the same but for the role, as in `a_phase.tif` and `a_coh.tif`.
    3. Its name is only a role, and it lies in or above the signal's folder.
    4. The processor writes it once for the whole stack.
    """
    by_dates: dict[Hashable, list[Band]] = defaultdict(list)
    by_stem: dict[Hashable, list[Band]] = defaultdict(list)
    for band in bands:
        by_dates[dates_key(band)].append(band)
        by_stem[names.stem_of(band.name)].append(band)
    by_dates.pop(None, None)
    for_all = [band for band in bands if band.is_for_all_pairs]
    return [
        _best(by_dates[dates_key(signal)] or _named_alike(signal, by_stem) or for_all, signal)
        for signal in signals
    ]


def match_given(signals: Sequence[Band], bands: Sequence[Band]) -> list[Band | None]:
    """Match files that the user named as `match_found` does, or else one for all, or in order."""
    found, role = match_found(signals, bands), bands[0].role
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
    """Return the candidates by rules 2 and 3 of `match_found`."""
    stem = names.stem_of(signal.name)
    alike = [
        band
        for band in by_stem[stem]
        if not (band.facts.dates and signal.facts.dates)
        and (stem or band.file.parent == signal.file.parent)
    ]
    # A bare name such as `water_mask.tif` applies to every pair in and below its folder.
    return alike or [
        band
        for band in by_stem[()]
        if band.role != "conncomp" and signal.file.url.startswith(band.file.parent.url + "/")
    ]


def _best(bands: list[Band], signal: Band) -> Band | None:
    if not bands:
        return None
    best, *others = sorted(bands, key=lambda band: _distance(band, signal))
    if (
        others
        and not best.is_for_all_pairs
        and _distance(others[0], signal) == _distance(best, signal)
    ):
        raise ValueError(
            f"both {best} and {others[0]} could be the {best.role} of {signal}; "
            "remove one, or name the right files with coherence= or mask="
        )
    return best


def _distance(band: Band, signal: Band) -> tuple:
    """Return a sort key that puts the likeliest companion of `signal` first.

    Earlier terms decide.
    """
    return (
        band.file != signal.file,
        band.is_by_product != signal.is_by_product,
        band.file.parent != signal.file.parent,
        not isinstance(band.pixels, Unreadable) and band.grid.origin_in(signal.grid) is None,
        # Coherence estimated from filtered phase is biased high.
        band.role == "coherence" and names.is_filtered(band.name),
        -len(os.path.commonprefix([str(band), str(signal)])),  # noqa: RUF071
        len(set(names.words_of(band.name)) ^ set(names.words_of(signal.name))),
    )
