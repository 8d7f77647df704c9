"""Choosing one interferogram for each pair, and the coherence, mask and labels that go with it."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from xunwrap.io import dates, names
from xunwrap.io.band import Band, Unreadable
from xunwrap.io.files import File
from xunwrap.io.formats.raw import COMPLEX_SUFFIXES
from xunwrap.io.options import Options


def choose_signals(bands: list[Band], named: set[File], options: Options) -> list[Band]:
    """The band to unwrap for each pair: by date if all have dates, else in the order found."""
    candidates = _candidates(_selected(bands, options), named, options)
    sizes = Counter(map(_family, candidates))
    groups: dict[Hashable, list[Band]] = defaultdict(list)
    for band in candidates:
        groups[_pair_key(band, options)].append(band)

    pairs_on = Counter(
        spacing for group in groups.values() for spacing in set(map(_spacing, group))
    )

    def rank(band: Band) -> tuple:
        # An unreadable file has no grid. It must not lose by that, and so go unnoticed.
        is_broken = isinstance(band.pixels, Unreadable)
        support = max(pairs_on.values()) if is_broken else pairs_on[_spacing(band)]
        is_complex = band.dtype.kind == "c" or band.file.suffix in COMPLEX_SUFFIXES
        preference = names.preference(band.name)
        tiebreak = (-sizes[_family(band)], is_broken)
        return -support, band.role != "wrapped", preference, not is_complex, tiebreak

    chosen = [_best_signal(group, rank) for group in groups.values()]
    if "dates" not in options and all(band.facts.dates for band in chosen):
        chosen.sort(key=lambda band: sorted(band.facts.dates or ()))
    return chosen


def _selected(bands: list[Band], options: Options) -> list[Band]:
    if "select" not in options:
        return bands
    text = options["select"].lower()
    for pattern in (text, f"*{text}*", f"*{text.replace('[', '[[]')}*"):
        found = [
            band
            for band in bands
            if any(fnmatchcase(name.lower(), pattern) for name in (band.label, band.file.name))
            or ("/" in text and fnmatchcase(str(band.file).lower(), pattern))
        ]
        if found:
            return found
    raise ValueError(f"select={options['select']!r} matches none of {listed(bands)}")


def _candidates(bands: list[Band], named: set[File], options: Options) -> list[Band]:
    kind = options.get("kind")
    signals: list[Band] = []
    unnamed: list[Band] = []
    for band in bands:
        if band.role in ("wrapped", "unwrapped"):
            signals.append(band)
        elif band.role is None:
            is_sure = band.dtype.kind == "c" or (band.file in named and not band.label)
            (signals if is_sure else unnamed).append(replace(band, role="wrapped"))
    if not signals:
        # Among files that are known only by their dates, one without dates is a stray.
        signals = [band for band in unnamed if band.facts.dates] or unnamed
        _check_one_variable(signals)
    else:
        known = {_dates_key(band) for band in signals} | {None}
        lost = [band for band in unnamed if isinstance(band.pixels, Unreadable)]
        signals += [band for band in lost if _dates_key(band) not in known]
    if kind:
        asked = [band for band in bands if band.file in named or "select" in options]
        signals = [band for band in signals if band.role == kind] or signals or asked
        return [replace(band, role=kind) for band in signals]
    if not signals:
        raise ValueError(
            f"found no interferogram or phase, only what is named as something else: "
            f"{listed(bands)}; if one of these is phase, give kind='wrapped' with its name"
        )
    if any(band.role == "wrapped" for band in signals):
        return [band for band in signals if band.role == "wrapped" or band.facts.dates]
    return signals


def _check_one_variable(unnamed: list[Band]) -> None:
    variables = {(band.file, names.family_of(band.label).rstrip("0123456789 ")) for band in unnamed}
    if len(variables) > len({band.file for band in unnamed}):
        raise ValueError(f"cannot tell which of {listed(unnamed)} is the phase; give select=")


def _dates_key(band: Band) -> Hashable:
    return band.facts.dates and frozenset(band.facts.dates)


def _pair_key(band: Band, options: Options) -> Hashable:
    if band.facts.dates and "dates" not in options:
        return _dates_key(band)
    return band.file.parent, names.stem_of(band.name)


def _spacing(band: Band) -> Hashable:
    t = band.grid.transform
    return band.grid.shape if t is None else f"{t.a:.5g} {t.e:.5g}"


def _family(band: Band) -> str:
    return names.family_of(str(band))


def _best_signal(group: list[Band], rank: Callable[[Band], tuple]) -> Band:
    best, *others = sorted(group, key=rank)
    if not others or rank(others[0])[1:-1] > rank(best)[1:-1]:
        return best
    pair = f"the pair {dates.label(best.facts.dates)}" if best.facts.dates else "one pair"
    if rank(others[0]) == rank(best):
        raise ValueError(
            f"{best} and {others[0]} both hold {pair}; remove the duplicate, or choose with select="
        )
    return best.doubting(f"{others[0]} also holds {pair}, and is left out; see select=")


class Companions:
    """The bands of one role, ready to be matched with the interferograms."""

    def __init__(self, bands: Sequence[Band], role: names.Role, given: bool) -> None:
        self.role, self.given = role, given
        own = [band for band in bands if band.role == role]
        if given and not own:
            own = [replace(band, role=role) for band in bands]
        elif given:
            taken = {band.file for band in own}
            unnamed = [band for band in bands if band.role is None and band.file not in taken]
            own += [replace(band, role=role) for band in unnamed]
        self.bands = own
        self._by_dates: dict[Hashable, list[Band]] = defaultdict(list)
        self._by_stem: dict[Hashable, list[Band]] = defaultdict(list)
        for band in own:
            self._by_dates[_dates_key(band)].append(band)
            self._by_stem[names.stem_of(band.name)].append(band)

    def of(self, signal: Band, index: int, count: int) -> Band | None:
        """The companion of `signal`, which is number `index` of `count`."""
        found = self._related(signal)
        if not found and self.given and (None in self._by_dates or not signal.facts.dates):
            found = self.bands if len(self.bands) == 1 else self.bands[index : index + 1]
            if len(self.bands) not in (1, count):
                raise ValueError(
                    f"cannot tell which of {listed(self.bands)} is the {self.role} of {signal}; "
                    "give one file for all pairs, or one for each in their order"
                )
        if not found:
            return None
        best, *others = sorted(found, key=lambda band: _closeness(band, signal))
        if others and _closeness(others[0], signal) == _closeness(best, signal):
            raise ValueError(
                f"both {best} and {others[0]} could be the {self.role} of {signal}; "
                "remove one, or name the right files with coherence= or mask="
            )
        return best

    def _related(self, signal: Band) -> list[Band]:
        if signal.facts.dates and (found := self._by_dates.get(_dates_key(signal))):
            return found
        stem = names.stem_of(signal.name)
        alike = [
            band
            for band in self._by_stem.get(stem, [])
            if not (band.facts.dates and signal.facts.dates)
            and (stem or band.file.parent == signal.file.parent)
        ]
        if alike or self.role == "conncomp":
            return alike
        # A bare name such as `water_mask.tif` serves every pair in and below its folder.
        return [
            band
            for band in self._by_stem.get((), [])
            if not band.facts.dates and signal.file.url.startswith(band.file.parent.url + "/")
        ]


def _closeness(band: Band, signal: Band) -> tuple:
    return (
        band.file != signal.file,
        band.file.parent != signal.file.parent,
        not isinstance(band.pixels, Unreadable) and band.grid.origin_in(signal.grid) is None,
        # Coherence of filtered phase runs high.
        band.role == "coherence" and names.is_filtered(band.name),
        -len(os.path.commonprefix([str(band), str(signal)])),  # noqa: RUF071
        len(set(names.words_of(band.name)) ^ set(names.words_of(signal.name))),
    )


def listed(items: Sequence[object], most: int = 5) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
