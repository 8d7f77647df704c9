"""Sparing `run --append` the opening of the files whose pairs it has stored already.

Each such run records the size and time of every input file, and which files belong to a stored
pair. While none of them changes, the next run opens only the others, and the first pair, from which
a stack takes its attributes.
"""

import argparse
import json
from collections import Counter
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import xarray as xr

from xunwrap.fingerprint import fingerprint
from xunwrap.plan.parts import labels_of
from xunwrap.read.files import Catalog, File
from xunwrap.read.inventory import Inventory
from xunwrap.store.commit.input_guard import LOOKUPS_AT_ONCE, version
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.ledger import Ledger


class KnownFiles:
    """The input files as they are now, beside the record in `store`."""

    def __init__(
        self, work: Work, store: Target, args: argparse.Namespace, keywords: Mapping[str, Any]
    ) -> None:
        self._store, self._options = store, fingerprint(dict(keywords))
        catalog = Catalog(keywords.get("storage_options", {}))
        given = [keywords[name] for name in ("coherence", "mask") if keywords.get(name)]
        files = {f: by for s in (args.inputs, *given) for f, by in catalog.expand(s).items()}
        beside = [f for file in files if files[file] for f in catalog.files_in(file.parent)]
        area = File(work.area.name).name
        own = list({f.url: f for f in (*files, *beside) if f"/{area}/" not in f.url}.values())
        with ThreadPoolExecutor(1 if all(f.is_local for f in own) else LOOKUPS_AT_ONCE) as pool:
            self._versions = {str(f): repr(v) for f, v in zip(own, pool.map(version, own))}
        self._urls = {str(file): file.url for file in own}
        self._before: dict[str, Any] = {}
        self._pairs: dict[str, list[str]] = {}
        """The files of each stored pair that need not be opened."""
        record = records.attrs_of(store / records.INPUT_FILES)
        is_same = record.get("options") == self._options and record["store"] == self._state()
        if is_same and record["files"].items() <= self._versions.items():
            self._before, self._pairs = record["files"], record["pairs"]

    @property
    def passed_over(self) -> set[str]:
        return {self._urls[file] for files in self._pairs.values() for file in files}

    def forget(self) -> None:
        self._pairs = {}

    def suffice(self, found: Any, stack: xr.Dataset) -> bool:
        """Tell whether what was opened is a stack by itself, with nothing that an old
        pair may need.
        """
        if not isinstance(found, Inventory) or not (ledger := Ledger.read(self._store)):
            return False
        names = labels_of(stack, ["pair"])["pair"]
        stray = {band.facts.dates for band in found.unused if str(band.file) not in self._before}
        return (
            names[0] == ledger.labels["pair"][0]
            and not self._pairs.keys() & names
            and stray <= {pair.signal.facts.dates for pair in found.pairs[1:]}
        )

    def record(self, found: Any, stack: xr.Dataset, failed: Collection[str]) -> None:
        """Note the files of each pair of `stack` that is stored now."""
        ledger = Ledger.read(self._store)
        if not (ledger and isinstance(found, Inventory) and "reference_date" in stack.coords):
            return
        names, pairs = labels_of(stack, ["pair"])["pair"], dict(self._pairs)
        if "source" in stack.coords or len({p.signal.facts.dates for p in found.pairs}) < len(
            names
        ):
            return
        others: dict[Any, list[Any]] = {}
        for band in found.unused:
            others.setdefault(band.facts.dates, []).append(band)
        each = [
            {str(b.file) for b in (*p.bands, *others.get(p.signal.facts.dates, ()))}
            for p in found.pairs
        ]
        users = Counter(file for files in each for file in files)
        for name, pair, files in list(zip(names, found.pairs, each))[1:]:
            own = sorted(
                f for f in files if users[f] == 1 and self._versions.get(f, "None") != "None"
            )
            is_stored = f"pair {name}" in ledger.finished and f"pair {name}" not in failed
            if is_stored and str(pair.signal.file) in own:
                pairs[name] = own
        record = {"options": self._options, "store": self._state(), "files": self._versions}
        keys = records.group_keys(record | {"pairs": pairs}, ledger.recipe["zarr_format"])
        folder = self._store / records.INPUT_FILES
        if folder.get_all(keys) != list(keys.values()):
            folder.put(keys)

    def _state(self) -> str:
        """Return a checksum of what the store holds, which another program may have
        changed since.
        """
        ledger = Ledger.read(self._store)
        return fingerprint(ledger and json.dumps([ledger.recipe, ledger.finished], sort_keys=True))
