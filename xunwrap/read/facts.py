"""`Facts`: the metadata of one pair, each with where it comes from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

from xunwrap.data import dates
from xunwrap.data.dates import Dates
from xunwrap.read.headers import Header
from xunwrap.read.metadata import metadata_of

AWAY = "positive is motion away from the satellite, from reference_date to secondary_date"
"""The `sign_convention` of a phase that grows with range."""
UNKNOWN_SIGN = "as in the files, which do not state it"
SPEED_OF_LIGHT = 299_792_458.0
"""In m/s."""
ASSUMED_WAVELENGTH = "no file states it, so it is taken to be Sentinel-1's"


class Origin(NamedTuple):
    """How a fact is known."""

    how: Literal["read from", "given by", "assumed:"]
    where: str
    """The file, the keyword, or the reason for the assumption."""

    def __str__(self) -> str:
        return f"{self.how} {self.where}"


@dataclass(frozen=True)
class Facts:
    """The metadata of one pair, as far as its headers give them."""

    dates: Dates | None = None
    bperp: float | None = None
    """The perpendicular baseline, in metres."""
    wavelength: float | None = None
    """In metres."""
    looks: tuple[int, int] | None = None
    """The numbers of pixels that were averaged, in azimuth and in range."""
    nlooks: float | None = None
    """The effective number of independent looks."""
    away_is_positive: bool = False
    """Whether the phase is known to grow with range, from the reference to the secondary date."""
    metadata: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False)
    """The sensor, the orbit and the reference point, under MintPy's names."""
    origins: Mapping[str, Origin] = field(default_factory=dict, repr=False, compare=False)
    """By the name of a field, or "grid". A fact without an entry is from the image's own file."""

    def with_origin(self, origin: Origin, *names: str) -> Self:
        return replace(self, origins={**self.origins, **dict.fromkeys(names, origin)})

    def read_from(self, source: object, *names: str) -> Self:
        """Record `source` as the origin of the facts `names`, or else of all numbers and dates."""
        names = names or ("dates", "bperp", "wavelength", "looks", "nlooks")
        known = (n for n in names if getattr(self, n, "") is not None and not self.is_assumed(n))
        return self.with_origin(Origin("read from", str(source)), *known)

    def with_read(self, name: str, found: tuple[object, object] | None) -> Self:
        """Set the fact `name` and its origin, if `found` holds its value and its file."""
        if found is None or found[0] is None:
            return self
        changed = replace(self, **{name: found[0]})  # type: ignore[arg-type]
        return changed.with_origin(Origin("read from", str(found[1])), name)

    def is_assumed(self, name: str) -> bool:
        return name in self.origins and self.origins[name].how == "assumed:"

    def with_doubts_of(self, tags: Header) -> Self:
        """An export of xunwrap tells which of its facts were only assumed, or unknown."""
        facts = self
        if "wavelength_assumed" in tags:
            facts = facts.with_origin(Origin("assumed:", ASSUMED_WAVELENGTH), "wavelength")
        return replace(facts, away_is_positive=False) if "sign_unknown" in tags else facts


def wavelength_of(hertz: float | None) -> float | None:
    """Return the wavelength in metres of a radar frequency."""
    return SPEED_OF_LIGHT / hertz if hertz and hertz > 0 else None


def is_same(first: float, second: float) -> bool:
    """Tell whether two wavelengths, or looks, agree within 1%, as one radar's headers do."""
    return max(first, second) <= 1.01 * min(first, second)


SENTINEL_1 = Facts(
    wavelength=wavelength_of(5.405000454e9), away_is_positive=True, metadata={"PLATFORM": "Sen"}
)


def sensor_of(wavelength: float | None) -> Facts:
    """Return the wavelength that a file states, for a format that mostly holds
    Sentinel-1's pairs.
    """
    if wavelength is None:
        return SENTINEL_1.with_origin(Origin("assumed:", ASSUMED_WAVELENGTH), "wavelength")
    is_sentinel = is_same(wavelength, SENTINEL_1.wavelength or 0)
    return replace(
        SENTINEL_1 if is_sentinel else Facts(away_is_positive=True), wavelength=wavelength
    )


def says_away_is_positive(sign_convention: object) -> bool:
    """Tell whether a `sign_convention` attribute says that the phase grows with range."""
    return str(sign_convention).startswith(AWAY.partition(",")[0])


def facts_in_tags(tags: Header) -> Facts:
    """Return the metadata in the tags of a GeoTIFF of PyRate, or in a header that xunwrap wrote."""
    keys = ("FIRST_DATE", "SECOND_DATE", "reference_date", "secondary_date")
    facts = Facts(
        dates=dates.pair_in(" ".join(map(tags.text, keys))),
        bperp=tags.number("bperp"),
        wavelength=tags.number("WAVELENGTH_METRES", "wavelength"),
        looks=tags.looks("azimuth_looks", "range_looks"),
        nlooks=tags.number("nlooks"),
        away_is_positive=says_away_is_positive(tags.text("sign_convention")),
        metadata=metadata_of(tags),
    )
    stated = ["away_is_positive"] * ("sign_convention" in tags)
    return facts.with_doubts_of(tags).read_from(tags.source, "wavelength", *stated)


def with_exported(facts: Facts, exported: Facts) -> Facts:
    """Return the `facts` that a format implies, but for those in the header of an export
    of xunwrap.

    The dates stay those of the file's name.
    """
    names = ("bperp", "wavelength", "looks", "nlooks")
    stated = {name: value for name in names if (value := getattr(exported, name)) is not None}
    if "away_is_positive" in exported.origins:
        stated["away_is_positive"] = exported.away_is_positive
    origins = {name: origin for name, origin in facts.origins.items() if name not in stated}
    metadata = exported.metadata if exported.wavelength else facts.metadata
    return replace(facts, **stated, metadata=metadata, origins=origins | dict(exported.origins))
