"""The ledger: a store's record of what it is to hold, and of which parts are finished.

The chunk files cannot show what is finished, since a chunk without data has no file. The functions
here write one key at a time, in an order that can be resumed wherever the process is killed.
"""

import base64
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import xarray as xr
import zarr

from xunwrap.data.schema import FORMAT
from xunwrap.plan.digest import as_text
from xunwrap.plan.parts import Labels, Part, parts_of
from xunwrap.plan.receipt import Receipt
from xunwrap.store.commit.target import Target
from xunwrap.store.zarr.layout import without_format_warnings
from xunwrap.version import __version__

STATUS = "xunwrap_status"
UNFINISHED = {"xunwrap_format": FORMAT, STATUS: "unfinished"}
ROOT_KEYS = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata"}

GROUP = "ledger"
ENTRIES = f"{GROUP}/entries"
"""The folder with a file for each part that has finished since the last `Ledger.save`."""
SUSPECTS = f"{GROUP}/suspects"
"""A group whose attributes name the parts that `xunwrap info --verify` has found damaged."""
INPUT_FILES = f"{GROUP}/input_files"
"""A group that the command keeps, outside the consolidated metadata: see `cli/known_files.py`."""
_FORMAT_1_JOURNAL = f"{GROUP}/journal"
_ATTRS_KEY = {2: ".zattrs", 3: "zarr.json"}


@dataclass
class Ledger:
    """The attributes of the store's group `ledger`."""

    recipe: dict[str, Any]
    """See `recipe_of`."""
    block: Mapping[str, int]
    """As in `StoreLayout`."""
    labels: Labels
    packed: bool = True
    """As in `StoreLayout`. Always true in format 1."""
    attributes: dict[str, str] = field(default_factory=dict)
    """See `attributes_of`."""
    facts: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each part, its values of the small per-pair variables, such as `bperp`."""
    finished: dict[str, Any] = field(default_factory=dict)
    """The entry of each finished part. See `entry_of`."""
    checksums: dict[str, Any] | None = None
    """See `with_tables`. Formats 1 and 2 have none."""

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> Self:
        known = {f.name: attrs[f.name] for f in fields(cls) if f.name in attrs}
        known["labels"] = dict(known["labels"])
        return cls(**known)

    @classmethod
    def read(cls, target: Target) -> Self | None:
        """Return the ledger of `target`, if any. First completes an interrupted format 1 update."""
        if not format_of(target):
            return None
        if journal := target.get(_FORMAT_1_JOURNAL):
            keys = {key: base64.b64decode(value) for key, value in json.loads(journal).items()}
            target.remove(".zmetadata")
            target.put(keys)
            target.remove(_FORMAT_1_JOURNAL)
        if "recipe" not in (attrs := attrs_of(target / GROUP)):
            return None
        ledger, entries = cls.of(attrs), target / ENTRIES
        for document in entries.get_all(entries.children()):
            # A power cut can leave a file empty. Its part is then computed again.
            ledger.finished |= json.loads(document or "{}")
        return ledger

    @property
    def attrs(self) -> dict[str, Any]:
        return {**vars(self), "labels": list(self.labels.items())}

    @property
    def parts(self) -> list[Part]:
        return parts_of(self.labels, self.block)

    @property
    def sent(self) -> dict[str, Any]:
        """What each finished block of a joint step has sent to be reduced."""
        return {name: entry.get("summaries", {}) for name, entry in self.finished.items()}

    def keys(self) -> dict[str, bytes]:
        """Return the ledger's own files, as store keys and bytes."""
        keys = group_keys(self.attrs, self.recipe["zarr_format"])
        return {f"{GROUP}/{key}": value for key, value in keys.items()}

    def save(self, target: Target) -> None:
        target.put(self.keys())
        target.remove(ENTRIES)

    def save_entry(self, target: Target, part: str) -> None:
        if target.is_transaction:
            return
        name = hashlib.sha256(part.encode()).hexdigest()[:16]
        target.put({f"{ENTRIES}/{name}": json.dumps({part: self.finished[part]}).encode()})


def entry_of(receipt: Receipt, step: str | None) -> dict[str, Any]:
    """Return a part's checksums and counts. `step` is the `Stage.identity` that "input" goes with.

    Formats 1 and 2 have none of "step", "output", "chunks" and "stamp".
    """
    return {
        "step": step,
        "input": {name: as_text(total) for name, total in receipt.input.items()},
        "output": {name: as_text(total) for name, total in receipt.output.items()},
        "chunks": receipt.chunks_total,
        "stamp": receipt.stamp,
        "pixels": dict(receipt.pixels),
        "bytes": receipt.bytes,
        "summaries": receipt.sent,
        "version": __version__,
    }


def format_of(target: Target) -> int | None:
    """Return the `xunwrap_format` of a store, or `None` if xunwrap did not write it."""
    version = attrs_of(target).get("xunwrap_format")
    if version not in (None, *range(1, FORMAT + 1)):
        raise ValueError(
            f"{target.name} has the format {version}, and this release writes {FORMAT}; "
            "upgrade xunwrap, or name another output"
        )
    return version


def is_vacant(target: Target) -> bool:
    """Tell whether writing here loses nothing: `target` is empty, or a store with no
    finished part.
    """
    if not format_of(target):
        return target.children() <= ROOT_KEYS and not attrs_of(target)
    if ledger := Ledger.read(target):
        return not ledger.finished and attrs_of(target).get(STATUS) == UNFINISHED[STATUS]
    return attrs_of(target) == UNFINISHED


def is_finished(target: Target) -> bool:
    """Tell whether the store is marked as finished, and its metadata are consolidated if
    they can be.
    """
    if attrs_of(target).get(STATUS) != "finished":
        return False
    root = json.loads(target.get("zarr.json") or "{}")
    consolidated = root.get("consolidated_metadata") or target.get(".zmetadata")
    return (
        bool(consolidated)
        or target.is_transaction
        or not target.store.supports_consolidated_metadata
    )


def create(target: Target, skeleton: Mapping[str, bytes], ledger: Ledger) -> None:
    """Empty `target` and write the skeleton and the ledger.

    The root is marked as unfinished first and gets its full attributes last, so an interruption
    leaves a store that `is_vacant` accepts.
    """
    children, marks = target.children(), group_keys(UNFINISHED, ledger.recipe["zarr_format"])
    target.put(marks)
    if children:
        target.remove(*(f"{GROUP}/{key}" for key in _ATTRS_KEY.values()), *children - set(marks))
    # The ledger lists no finished part, so a store interrupted here still counts as vacant.
    target.put({key: value for key, value in skeleton.items() if key not in marks} | ledger.keys())
    target.put({key: skeleton[key] for key in marks})


def opened(target: Target, **options: Any) -> xr.Dataset:
    """Open a store, finished or not, lazily but without dask."""
    with without_format_warnings():
        group = target.prefix or None
        return xr.open_zarr(target.store, group=group, consolidated=False, chunks=None, **options)


def root_of(target: Target) -> zarr.Group:
    return zarr.open_group(target.store, path=target.prefix, mode="r", use_consolidated=False)


def attrs_of(target: Target) -> dict[str, Any]:
    """Return the attributes of the Zarr group at `target`; empty if there is none."""
    try:
        if document := target.get(_ATTRS_KEY[3]):
            return dict(json.loads(document).get("attributes", {}))
        return dict(json.loads(target.get(_ATTRS_KEY[2]) or "{}"))
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise OSError(
            f"the metadata of {target.name} is damaged ({error}); remove it or name another output"
        ) from error


def group_keys(attrs: Mapping[str, Any], zarr_format: int) -> dict[str, bytes]:
    """Return the files of a group with these attributes."""
    documents: dict[str, Any] = {".zgroup": {"zarr_format": 2}, ".zattrs": attrs}
    if zarr_format == 3:
        documents = {"zarr.json": {"attributes": attrs, "zarr_format": 3, "node_type": "group"}}
    return {key: json.dumps(value, sort_keys=True).encode() for key, value in documents.items()}
