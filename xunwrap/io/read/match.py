"""Choosing one interferogram for each pair."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from xunwrap import dates
from xunwrap.io.read import names
from xunwrap.io.read.band import Band, Unreadable
from xunwrap.io.read.files import File
from xunwrap.io.read.formats.raw import COMPLEX_SUFFIXES
from xunwrap.io.read.options import Options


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
        chosen.sort(key=lambda band: sorted(map(str, band.facts.dates or ())))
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
    signals = [band for band in signals if not band.is_by_product] or signals
    if not signals:
        # Among files that are known only by their dates, one without dates is a stray.
        signals = [band for band in unnamed if band.facts.dates] or unnamed
        _check_one_variable(signals)
    else:
        known = {dates_key(band) for band in signals} | {None}
        lost = [band for band in unnamed if isinstance(band.pixels, Unreadable)]
        signals += [
            band for band in lost if dates_key(band) not in known and not band.is_by_product
        ]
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
        return [b for b in signals if b.role == "wrapped" or b.facts.dates or b.file in named]
    return signals


def _check_one_variable(unnamed: list[Band]) -> None:
    variables = {(band.file, names.family_of(band.label).rstrip("0123456789 ")) for band in unnamed}
    if len(variables) > len({band.file for band in unnamed}):
        raise ValueError(f"cannot tell which of {listed(unnamed)} is the phase; give select=")


def dates_key(band: Band) -> Hashable:
    return band.facts.dates and frozenset(band.facts.dates)


def _pair_key(band: Band, options: Options) -> Hashable:
    if band.facts.dates and "dates" not in options:
        return dates_key(band)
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
            f"{best} and {others[0]} both hold {pair}; remove the duplicate, "
            "choose with select=, or give the right dates="
        )
    return best.doubting(f"{others[0]} also holds {pair}, and is left out; see select=")


def listed(items: Sequence[object], most: int = 5) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
