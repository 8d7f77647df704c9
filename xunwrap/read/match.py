"""Choosing one interferogram for each pair, among the several that a processor writes."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from xunwrap.data import dates
from xunwrap.read import names
from xunwrap.read.band import Band, Unreadable
from xunwrap.read.files import File
from xunwrap.read.formats.raw import COMPLEX_SUFFIXES
from xunwrap.read.options import Options


def choose_signals(bands: list[Band], named: set[File], options: Options) -> list[Band]:
    """Return the band to unwrap for each pair, sorted by date if all have dates, else as found.

    This is a heuristic. Among the candidates for a pair it prefers, in this order:

    1. the pixel spacing (or, without a transform, the shape) that the most pairs have;
    2. wrapped to unwrapped phase;
    3. the name that `names.preference` puts first;
    4. complex to real values;
    5. the path whose pattern the most candidates share, and then a readable file.

    It warns unless rules 2 to 4 favour the chosen band over the next, and raises on a full tie.
    """
    candidates = _candidates(_selected(bands, options), named, options)
    family_sizes = Counter(map(_family, candidates))
    groups: dict[Hashable, list[Band]] = defaultdict(list)
    for band in candidates:
        groups[_pair_key(band, options)].append(band)

    pairs_by_spacing = Counter(
        spacing for group in groups.values() for spacing in set(map(_spacing, group))
    )

    def rank(band: Band) -> tuple:
        # An unreadable file has no grid. Rank it as if it had the commonest, so that its error
        # is raised, and another file is not used silently in its place.
        is_unreadable = isinstance(band.pixels, Unreadable)
        support = (
            max(pairs_by_spacing.values()) if is_unreadable else pairs_by_spacing[_spacing(band)]
        )
        is_complex = band.dtype.kind == "c" or band.file.suffix in COMPLEX_SUFFIXES
        preference = names.preference(band.name)
        tiebreak = (-family_sizes[_family(band)], is_unreadable)
        return -support, band.role != "wrapped", preference, not is_complex, tiebreak

    chosen = [_best_signal(group, rank) for group in groups.values()]
    if "dates" not in options and all(band.facts.dates for band in chosen):
        chosen.sort(key=lambda band: sorted(map(str, band.facts.dates or ())))
    return chosen


def _selected(bands: list[Band], options: Options) -> list[Band]:
    """Return the bands that `select=` matches: as a whole glob, else as part of a name."""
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
    """Return the bands that may be signals, each with the role "wrapped" or "unwrapped".

    1. A band counts if its name says so. One without a role counts if it is complex, or if it is
       the only band of a named file.
    2. By-products count only if nothing else does.
    3. If none counts so far, the bands without a role do. Otherwise those of them count that are
       unreadable and the only file of their dates, so that their errors are raised.
    4. `kind=` picks among these. Without it, unwrapped bands that are undated and not named are
       dropped if there are wrapped ones.
    """
    kind = options.get("kind")
    signals: list[Band] = []
    without_role: list[Band] = []
    for band in bands:
        if band.role in ("wrapped", "unwrapped"):
            signals.append(band)
        elif band.role is None:
            is_sure = band.dtype.kind == "c" or (band.file in named and not band.label)
            (signals if is_sure else without_role).append(replace(band, role="wrapped"))
    signals = [band for band in signals if not band.is_by_product] or signals
    if not signals:
        # No name says what its file holds. If some have dates, the others are unrelated files.
        signals = [band for band in without_role if band.facts.dates] or without_role
        _check_one_variable(signals)
    else:
        known = {dates_key(band) for band in signals} | {None}
        unreadable = [band for band in without_role if isinstance(band.pixels, Unreadable)]
        signals += [
            band for band in unreadable if dates_key(band) not in known and not band.is_by_product
        ]
    if kind:
        asked = [band for band in bands if band.file in named or "select" in options]
        signals = [band for band in signals if band.role == kind] or signals or asked
        return [replace(band, role=kind) for band in signals]
    if not signals:
        raise ValueError(
            f"found no interferogram or phase, only files whose names suggest other content: "
            f"{listed(bands)}; if one of these is phase, give kind='wrapped' with its name"
        )
    if any(band.role == "wrapped" for band in signals):
        return [b for b in signals if b.role == "wrapped" or b.facts.dates or b.file in named]
    return signals


def _check_one_variable(without_role: list[Band]) -> None:
    """Raise if a file has several variables, and no name says which is the phase."""
    variables = {
        (band.file, names.family_of(band.label).rstrip("0123456789 ")) for band in without_role
    }
    if len(variables) > len({band.file for band in without_role}):
        raise ValueError(f"cannot tell which of {listed(without_role)} is the phase; give select=")


def dates_key(band: Band) -> Hashable:
    """Return a band's two dates regardless of their order, or None."""
    return band.facts.dates and frozenset(band.facts.dates)


def _pair_key(band: Band, options: Options) -> Hashable:
    """Return what the bands of one pair share: their dates, or else their folder and stem."""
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
    return best.with_warning(f"{others[0]} also holds {pair}, and is left out; see select=")


def listed(items: Sequence[object], most: int = 5) -> str:
    """Return the first `most` items for a message, with a count of the rest."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
