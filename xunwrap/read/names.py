"""Guessing from the name of a file or a variable what it holds."""

import re
from typing import Literal

from xunwrap.data.dates import without_dates

Role = Literal["wrapped", "unwrapped", "coherence", "mask", "conncomp", "real", "imag", "other"]
"""What a band holds. "real" and "imag" are parts of an interferogram; "other" is not used."""

VARIABLE_ROLES: dict[str, Role] = {
    "interferogram": "wrapped",
    "phase": "wrapped",
    "unwrapped_phase": "unwrapped",
    "coherence": "coherence",
    "mask": "mask",
    "conncomp": "conncomp",
}
"""The role of each variable name that xunwrap itself uses."""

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
_ROLE_OF_WORD = {word: role for role, words in _WORDS.items() for word in words.split()}
"""The role that each word names."""
_INTERFEROGRAM_WORDS = {"int", "ifg", "ifgram", "igram", "intf", "interferogram", "diff", "flat"}
"""Words for an interferogram that are also common in the names of its other layers."""
_MODEL_PHASES = {"iono", "ionosphere", "ion", "topo", "tropo", "true", "coarse"}
"""Words that, before "phase", name a model or a correction, and not the observed phase."""
_OTHER_DATED_PRODUCTS = {"closure", "compressed", "similarity", "shp", "crlb", "residuals"}
"""First words of products that have dates in their names, but are not layers of a pair."""
_STACK_AVERAGES = {"temporal", "average", "avg", "mean"}
_FILTERED = {"filt", "filtered", "phasefilt", "flt", "adf", "sm", "smcc", "phsig"}
_GEOCODED = {"geo", "ll", "eqa", "utm"}
_FILLER = {"fine", "topophase", "water", "land", "connected", "connect", "unfiltered", "ra", "rdr"}
_SUFFIXES = {"tif", "tiff", "nc", "grd", "npy", "img", "zarr", "vrt", "bin", "raw", "dat", "h5"}
_PARTS: dict[str, Role] = {"i": "real", "real": "real", "q": "imag", "imag": "imag"}


def words_of(name: str) -> list[str]:
    """Return the lower-case words of a name, split at punctuation and in camelCase."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()
    spaced = re.sub(r"(coherence|conn)[ _](magnitude|(comp))", r"\1\3", spaced)
    return re.findall(r"[^\W_]+", spaced)


def role_of(name: str) -> Role | None:
    """Return the role that a name suggests, or None.

    A heuristic, whose first matching rule decides:

    1. A few fixed beginnings and endings, such as `closure_`, `waterBody` and `i_ifg`.
    2. A name with a dot that ends in one of `_INTERFEROGRAM_WORDS`, such as `.int`, is wrapped.
    3. The last word in `_ROLE_OF_WORD` decides, so `.unw.cc` is coherence. But `unw_phase` is
       unwrapped, and `topo_phase` is "other".
    4. A name with one of `_INTERFEROGRAM_WORDS` anywhere is wrapped.
    """
    words = words_of(name)
    if not words:
        return None
    if words[0] in _OTHER_DATED_PRODUCTS:
        return "other"
    if words[-3:] == ["snap", "connect", "byt"]:
        return "conncomp"
    if words[:2] == ["water", "body"]:
        return "mask"
    if words[0] in _PARTS and (len(words[0]) > 1 or "ifg" in words):
        return _PARTS[words[0]]
    if words[-1] in _INTERFEROGRAM_WORDS and "." in name:
        return "wrapped"
    for before, word in reversed(list(zip(["", *words], words))):
        if word == "phase" and before in _MODEL_PHASES:
            return "other"
        if _ROLE_OF_WORD.get(word) == "wrapped" and "unwrapped" in map(_ROLE_OF_WORD.get, words):
            return "unwrapped"
        if word in _ROLE_OF_WORD:
            return _ROLE_OF_WORD[word]
    return "wrapped" if _INTERFEROGRAM_WORDS.intersection(words) else None


def stem_of(name: str) -> tuple[str, ...]:
    """Return the words of a name that the layers of a pair share: all but role,
    processing and suffix.
    """
    known = (_ROLE_OF_WORD, _INTERFEROGRAM_WORDS, _FILTERED, _GEOCODED, _FILLER, _SUFFIXES, _PARTS)
    return tuple(word for word in words_of(name) if not any(word in group for group in known))


def is_filtered(name: str) -> bool:
    return not _FILTERED.isdisjoint(words_of(name))


def is_stack_average(name: str) -> bool:
    """Tell whether this is a coherence of the whole stack, whose dates are its first and last."""
    return role_of(name) == "coherence" and not _STACK_AVERAGES.isdisjoint(words_of(name))


def preference(name: str) -> tuple[bool, ...]:
    """Return a sort key that puts first the interferogram that the processor itself would unwrap.

    In order of weight: not a correction, filtered, in radar geometry, differential, flattened, not
    masked, not clipped.
    """
    words = set(words_of(name))
    return (
        not _MODEL_PHASES.isdisjoint(words - {"topo"}),
        not is_filtered(name),
        "unfiltered" in words,
        not _GEOCODED.isdisjoint(words),
        "diff" not in words,
        "flat" not in words,
        not words.isdisjoint(("mask", "msk")),
        not words.isdisjoint(("clip", "clipped")),
    )


def family_of(path: str) -> str:
    """Return the pattern of a path: without dates and HyP3's product codes, which differ
    between pairs.
    """
    return re.sub(
        r"(?<=_)([0-9A-F]{4}|[VH]{2}[PRO]\d{3})(?=[_/])|S1[A-D]{2}", "", without_dates(path)
    )
