"""MintPy's `ifgramStack.h5`, and its files of masks and geometry."""

from dataclasses import replace
from typing import Any

from xunwrap.data import dates
from xunwrap.read.band import Band, check_count
from xunwrap.read.facts import Facts
from xunwrap.read.files import Catalog, File
from xunwrap.read.formats import roipac
from xunwrap.read.formats.hdf5 import Hdf5Pixels, holds, open_hdf5
from xunwrap.read.headers import Header
from xunwrap.read.names import Role
from xunwrap.read.options import Options

_ROLES: dict[str, Role] = {
    "wrapPhase": "wrapped",
    "unwrapPhase": "unwrapped",
    "coherence": "coherence",
    "connectComponent": "conncomp",
}
_CORRECTIONS = ("_bridging_phaseClosure", "_phaseClosure", "_bridging")
"""MintPy keeps a corrected phase beside the old one, under a name with one of these ends."""
_MASKS = ("waterMask", "mask")
_GEOMETRY = (
    "height",
    "latitude",
    "longitude",
    "incidenceAngle",
    "azimuthAngle",
    "slantRangeDistance",
)


def claims(file: File, catalog: Catalog, options: Options) -> bool:
    if holds(file, "unwrapPhase", "wrapPhase"):
        return True
    if not holds(file, *_MASKS):
        return False
    with open_hdf5(file) as root:
        return "FILE_TYPE" in root.attrs


def bands(file: File, catalog: Catalog, options: Options) -> list[Band]:
    with open_hdf5(file) as root:
        header = Header(file, root.attrs.items())
        if "date" not in root:
            return _single_images(file, root, header)
        pairs = _pairs(root, replace(roipac.facts_of(header), dates=None))
        found = []
        for name, role in _ROLES.items():
            if role == "unwrapped":
                name = next((name + end for end in _CORRECTIONS if name + end in root), name)
            if name not in root:
                continue
            if root[name].shape[:-2] != (len(root["date"]),):
                raise ValueError(
                    f"{name} has the shape {root[name].shape}, but the dataset 'date' lists "
                    f"{len(root['date'])} pairs"
                )
            band = _band(file, root[name], header, role)
            if name not in _ROLES:
                band = band.with_note(f"the phase is MintPy's corrected {name}")
            if dropped := len(root["date"]) - len(pairs):
                band = band.with_note(f"{dropped} pairs that dropIfgram marks false are left out")
            found += [
                replace(band, pixels=Hdf5Pixels(file, name, (i,)), label=f"{name} {i}", facts=facts)
                for i, facts in pairs.items()
            ]
    return found


def geometry(file: File) -> dict[str, Band]:
    """Return the layers of `geometryRadar.h5` or `geometryGeo.h5`, by name."""
    with open_hdf5(file) as root:
        header = Header(file, root.attrs.items())
        found = {
            name: _band(file, root[name], header, "other") for name in _GEOMETRY if name in root
        }
    return {name: replace(band, nodata=()) for name, band in found.items()}


def _single_images(file: File, root: Any, header: Header) -> list[Band]:
    """Return the bands of a file without the dataset `date`: a mask, or the layers of one pair."""
    if mask := next((name for name in _MASKS if name in root), None):
        return [_band(file, root[mask], header, "mask")]
    names = [name for name in _ROLES if name in root]
    if any(root[name].ndim > 2 for name in names):
        raise ValueError("it holds a stack without the dataset 'date'; write it again with MintPy")
    facts = roipac.facts_of(header)
    return [replace(_band(file, root[n], header, _ROLES[n]), label=n, facts=facts) for n in names]


def _pairs(root: Any, common: Facts) -> dict[int, Facts]:
    """Return the metadata of each pair, by its index.

    Despite its name, `dropIfgram` is true to keep.
    """
    count = check_count(len(root["date"]))
    for name, shape in (("date", (count, 2)), ("bperp", (count,)), ("dropIfgram", (count,))):
        if name in root and root[name].shape != shape:
            raise ValueError(f"{name} has the shape {root[name].shape}; expected {shape}")
    days = root["date"][()].astype("S15").astype(str)
    is_timed = dates.share_a_day([dates.times_in("_".join(pair)) for pair in days])
    pair_in = dates.times_in if is_timed else dates.pair_in
    kept = root["dropIfgram"][()] if "dropIfgram" in root else [True] * count
    bperp = root["bperp"][()].tolist() if "bperp" in root else [None] * count
    if "bperp_unknown" in root.attrs and not any(bperp):  # as xunwrap writes it
        bperp = [None] * count
    if not any(kept):
        raise ValueError("dropIfgram is false for every pair; set it to true for the pairs to keep")
    return {
        i: replace(common, dates=pair_in("_".join(days[i])), bperp=bperp[i])
        for i in range(count)
        if kept[i]
    }


def _band(file: File, dataset: Any, header: Header, role: Role) -> Band:
    if dataset.ndim < 2:
        raise ValueError(f"{dataset.name} has the shape {dataset.shape}, which is not an image")
    grid = roipac.grid_of(header, dataset.shape[-2:])
    pixels = Hdf5Pixels(file, dataset.name)
    return Band(file, "mintpy", role, grid, dataset.dtype, pixels, nodata=(0.0,), units="radian")
