"""The record, kept in the store, of what it is to hold and of what is finished.

An empty chunk has no file, so the data cannot tell this. Each step below replaces one key at a
time, in an order that leaves a state to go on from wherever the process dies.
"""

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import zarr

from xunwrap.io.zarr.layout import without_format_warnings
from xunwrap.io.zarr.pairs import Labels, Part, parts_of
from xunwrap.io.zarr.target import ROOT_KEYS, Target

FORMAT = 2
STATUS = "xunwrap_status"
UNFINISHED = {"xunwrap_format": FORMAT, STATUS: "unfinished"}

_GROUP = "ledger"
_JOURNAL = f"{_GROUP}/journal"
_ATTRS_KEY = {2: ".zattrs", 3: "zarr.json"}
RESERVED = (_GROUP, "overviews")


@dataclass
class Ledger:
    """The attributes of the store's group `ledger`."""

    recipe: dict[str, Any]
    block: Mapping[str, int]
    labels: Labels
    packed: bool
    """Whether a shard is a whole block, as always in format 1."""
    finished: dict[str, Any] = field(default_factory=dict)
    """For each finished part, the checksums of its input and its counts of pixels."""

    @classmethod
    def read(cls, target: Target) -> Self | None:
        """The store's ledger, after completing a change of form that was broken off."""
        if not format_of(target):
            return None
        if journal := target.get(_JOURNAL):
            _apply(target, {k: base64.b64decode(v) for k, v in json.loads(journal).items()})
        attrs = _attrs(target, f"{_GROUP}/")
        if "recipe" not in attrs:
            return None
        labels, packed = dict(attrs["labels"]), attrs.get("packed", True)
        return cls(attrs["recipe"], attrs["block"], labels, packed, attrs["finished"])

    @property
    def parts(self) -> list[Part]:
        return parts_of(self.labels, self.block)

    @property
    def finished_pairs(self) -> int:
        return sum(part.size for part in self.parts if part.name in self.finished)

    def save(self, target: Target) -> None:
        for key, value in self._keys().items():
            target.put(key, value)

    def lay_out(self, target: Target, skeleton: Mapping[str, bytes]) -> None:
        """Write the metadata of a new or grown store. The journal makes it all or nothing."""
        keys = {**skeleton, **self._keys()}
        journal = {key: base64.b64encode(value).decode() for key, value in keys.items()}
        target.put(_JOURNAL, json.dumps(journal).encode())
        _apply(target, keys)

    def _keys(self) -> dict[str, bytes]:
        attrs = {**vars(self), "labels": list(self.labels.items())}
        keys = _group(attrs, self.recipe["zarr_format"])
        return {f"{_GROUP}/{key}": value for key, value in keys.items()}


def format_of(target: Target) -> int | None:
    """The format of a store of ours, or `None` for anything else."""
    version = _attrs(target).get("xunwrap_format")
    if version not in (None, *range(1, FORMAT + 1)):
        raise ValueError(
            f"{target.name} has the format {version}, and this release writes {FORMAT}; "
            "upgrade xunwrap"
        )
    return version


def is_vacant(target: Target) -> bool:
    """Whether writing here loses nothing: the place is empty, or we had only begun."""
    if format_of(target):
        return Ledger.read(target) is None and _attrs(target).get(STATUS) == UNFINISHED[STATUS]
    return target.children() <= ROOT_KEYS and not _attrs(target)


def is_finished(target: Target) -> bool:
    if _attrs(target).get(STATUS) != "finished":
        return False
    root = json.loads(target.get("zarr.json") or "{}")
    consolidated = root.get("consolidated_metadata") or target.get(".zmetadata")
    return bool(consolidated) or not target.store.supports_consolidated_metadata


def clear(target: Target, zarr_format: int) -> None:
    """Empty the store. It is marked first, so that what a kill leaves is known to be ours."""
    children = target.children()
    marks = _group(UNFINISHED, zarr_format)
    for key, value in marks.items():
        target.put(key, value)
    ledgers = [f"{_GROUP}/{key}" for key in _ATTRS_KEY.values()]
    for key in [*(children & ROOT_KEYS - set(marks)), _JOURNAL, *ledgers]:
        target.delete(key)
    for name in children - ROOT_KEYS:
        target.delete_tree(name)


def remove(target: Target) -> None:
    """Delete a store of ours. The ledger goes first, so that no remnant passes for finished."""
    if format_of(target):
        clear(target, 3)
        target.delete_tree("")


def seal(target: Target) -> None:
    """Mark the store as finished, and consolidate its metadata last."""
    target.sweep()
    with target.writing(), without_format_warnings():
        root = zarr.open_group(target.store, mode="r+", use_consolidated=False)
        root.attrs[STATUS] = "finished"
        if target.store.supports_consolidated_metadata:
            zarr.consolidate_metadata(target.store)


def _apply(target: Target, keys: Mapping[str, bytes]) -> None:
    target.delete(".zmetadata")
    for key in sorted(keys, key=lambda key: key.count("/")):
        target.put(key, keys[key])
    target.delete(_JOURNAL)


def _group(attrs: Mapping[str, Any], zarr_format: int) -> dict[str, bytes]:
    documents: dict[str, Any] = {".zattrs": attrs, ".zgroup": {"zarr_format": 2}}
    if zarr_format == 3:
        documents = {"zarr.json": {"attributes": attrs, "zarr_format": 3, "node_type": "group"}}
    return {key: json.dumps(value, sort_keys=True).encode() for key, value in documents.items()}


def _attrs(target: Target, prefix: str = "") -> dict[str, Any]:
    try:
        if document := target.get(prefix + _ATTRS_KEY[3]):
            return dict(json.loads(document).get("attributes", {}))
        return dict(json.loads(target.get(prefix + _ATTRS_KEY[2]) or "{}"))
    except (ValueError, TypeError, AttributeError) as error:
        raise OSError(
            f"the metadata of {target.name} is damaged ({error}); remove it or name another output"
        ) from error
