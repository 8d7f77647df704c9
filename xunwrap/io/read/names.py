"""What the name of a file or a variable says about its content."""

import re
from typing import Literal

from xunwrap.dates import without_dates

Role = Literal["wrapped", "unwrapped", "coherence", "mask", "conncomp", "real", "imag", "other"]

OWN_VARIABLES: dict[str, Role] = {
    "interferogram": "wrapped",
    "phase": "wrapped",
    "unwrapped_phase": "unwrapped",
    "coherence": "coherence",
    "mask": "mask",
    "conncomp": "conncomp",
}

_WORDS: dict[Role, str] = {
    "wrapped": "phase phasefilt pha phs wrapped wrap",
    "unwrapped": "unw unwrap unwrapped uph",
    "coherence": "coherence coh cor corr cc smcc correlation phsig",
    "mask": "mask msk landmask watermask wbd",
    "conncomp": "conncomp conncomps components component",
    "other": "amp amplitude mag magnitude mli rmli intensity pwr power dem hgt height elevation inc"
    " incidence theta lat lon los disp displacement velocity vel slc rslc color rgb browse std"
    " shadow layover reliability geometry timeseries screen",
}
_STRONG = {word: role for role, words in _WORDS.items() for word in words.split()}
_WEAK = {"int", "ifg", "ifgram", "igram", "intf", "interferogram", "diff", "flat"}
_NOT_THE_PAIRS = {"iono", "ionosphere", "ion", "topo", "tropo", "true", "coarse"}
_NO_PAIR = {"closure", "compressed", "similarity", "shp", "crlb", "residuals"}
"""Products that have dates in their names, and are no layer of a pair."""
_OF_ALL_PAIRS = {"temporal", "average", "avg", "mean"}
_FILTERED = {"filt", "filtered", "phasefilt", "flt", "adf", "sm", "smcc", "phsig"}
_GEOCODED = {"geo", "ll", "eqa", "utm"}
_FILLER = {"fine", "topophase", "water", "land", "connected", "connect", "unfiltered", "ra", "rdr"}
_SUFFIXES = {"tif", "tiff", "nc", "grd", "npy", "img", "zarr", "vrt", "bin", "raw", "dat", "h5"}
_PARTS: dict[str, Role] = {"i": "real", "real": "real", "q": "imag", "imag": "imag"}


def words_of(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()
    spaced = re.sub(r"(coherence|conn)[ _](magnitude|(comp))", r"\1\3", spaced)
    return re.findall(r"[^\W_]+", spaced)


def role_of(name: str) -> Role | None:
    """The last word that has a meaning decides, as in `.unw.cc`."""
    words = words_of(name)
    if not words:
        return None
    if words[0] in _NO_PAIR:
        return "other"
    if words[-3:] == ["snap", "connect", "byt"]:
        return "conncomp"
    if words[:2] == ["water", "body"]:
        return "mask"
    if words[0] in _PARTS and (len(words[0]) > 1 or "ifg" in words):
        return _PARTS[words[0]]
    if words[-1] in _WEAK and "." in name:
        return "wrapped"
    for before, word in reversed(list(zip(["", *words], words))):
        if word == "phase" and before in _NOT_THE_PAIRS:
            return "other"
        if _STRONG.get(word) == "wrapped" and "unwrapped" in map(_STRONG.get, words):
            return "unwrapped"
        if word in _STRONG:
            return _STRONG[word]
    return "wrapped" if _WEAK.intersection(words) else None


def stem_of(name: str) -> tuple[str, ...]:
    """What is left of a name without its role, and so is shared by the layers of a pair."""
    known = (_STRONG, _WEAK, _FILTERED, _GEOCODED, _FILLER, _SUFFIXES, _PARTS)
    return tuple(word for word in words_of(name) if not any(word in group for group in known))


def is_filtered(name: str) -> bool:
    return not _FILTERED.isdisjoint(words_of(name))


def is_of_all_pairs(name: str) -> bool:
    """Whether the dates in a name are the first and the last of a stack, and no pair."""
    return role_of(name) == "coherence" and not _OF_ALL_PAIRS.isdisjoint(words_of(name))


def preference(name: str) -> tuple[bool, ...]:
    """Sorts first the interferogram that the processor's own chain would unwrap."""
    words = set(words_of(name))
    return (
        not _NOT_THE_PAIRS.isdisjoint(words - {"topo"}),
        not is_filtered(name),
        "unfiltered" in words,
        not _GEOCODED.isdisjoint(words),
        "diff" not in words,
        "flat" not in words,
        not words.isdisjoint(("mask", "msk")),
        not words.isdisjoint(("clip", "clipped")),
    )


def family_of(path: str) -> str:
    """A path without what differs from pair to pair: dates, and HyP3's product codes."""
    return re.sub(
        r"(?<=_)([0-9A-F]{4}|[VH]{2}[PRO]\d{3})(?=[_/])|S1[A-D]{2}", "", without_dates(path)
    )
