"""Finding the parts of a store that no longer hold what was written to them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from typing import NamedTuple

from xunwrap.plan.parts import COMMON
from xunwrap.plan.progress import Progress
from xunwrap.plan.runner import Job, Runner, count_threads, log
from xunwrap.plan.source import Region, regular_chunks, spans
from xunwrap.plan.tasks import Tasks
from xunwrap.read.checksums import (
    COMMON_TABLE,
    PARTS_TABLE,
    CheckedArray,
    Checksums,
    DamageError,
    forget_rows,
    part_totals,
)
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import OVERWRITE
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.chunk_files import ChunkFiles
from xunwrap.store.zarr.ledger import Ledger
from xunwrap.store.zarr.recipe import variable_key

_CHUNK_KEY = re.compile(r"((?:overviews/\d+/|ledger/)?[^/]+)/(c(?:[/.]\d+)*|\d+(?:[/.]\d+)*)")
_CHUNKS_A_SIDE = 8  # read at a time, which bounds the memory


class Damage(NamedTuple):
    parts: dict[str, str]
    """For each damaged part, what is wrong with it."""
    small: list[str]
    """The damaged variables that belong to no part, such as coordinates."""
    intact: dict[str, int]
    """The bytes of each part that looked changed, but still has its values."""


class ChunkKey(NamedTuple):
    """The key of a chunk file, taken apart."""

    path: str
    name: str
    """Within the array."""
    axes: list[int]
    """The places of the stack's dimensions among the numbers in `name`."""

    @property
    def image(self) -> tuple[int, ...]:
        numbers = re.findall(r"\d+", self.name)
        return tuple(int(numbers[axis]) for axis in self.axes if axis < len(numbers))

    def of_image(self, image: Iterable[int]) -> str:
        """Return the key of the same chunk of another image."""
        pieces = re.split(r"(\d+)", self.name)
        for axis, index in zip(self.axes, image):
            pieces[2 * axis + 1] = str(index)
        return f"{self.path}/{''.join(pieces)}"


def chunk_keys(
    target: Target, ledger: Ledger, keys: Iterable[str]
) -> dict[str, dict[str, ChunkKey]]:
    """Group the `keys` that tasks have written by their part. The store has one pair in a part."""
    names = {tuple(s.start for s in part.region.values()): part.name for part in ledger.parts}
    axes = _stack_axes(target, ledger)
    found: dict[str, dict[str, ChunkKey]] = defaultdict(dict)
    for key in keys:
        if match := _CHUNK_KEY.fullmatch(key):
            path, name = match.groups()
            if (own := axes.get(path, axes.get(path.rpartition("/")[2]))) is not None:
                chunk = ChunkKey(path, name, own)
                found[names.get(chunk.image, COMMON.name)][key] = chunk
    return found


def _stack_axes(target: Target, ledger: Ledger) -> dict[str, list[int]]:
    """Return `ChunkKey.axes` of each array that tasks write."""
    stack = list(ledger.labels)
    if ledger.checksums:
        axes = {path: about["axes"] or [] for path, about in ledger.checksums["arrays"].items()}
        return axes | {PARTS_TABLE: list(range(len(stack))), COMMON_TABLE: []}
    stored = records.opened(target, decode_cf=False, create_default_indexes=False)
    return {
        str(name): [v.dims.index(dim) for dim in stack if set(stack) <= set(v.dims)]
        for name, v in stored.variables.items()
        if ledger.recipe.get(variable_key(name), "").endswith(f") {v.dtype.name}")
    }


def damage_of(target: Target, ledger: Ledger, *, read_all: bool, progress: bool) -> Damage:
    """Unless `read_all`, only those parts are read whose files have another size or a later time.

    Formats 1 and 2 have no checksums, so there a part is damaged if it has lost bytes.
    """
    sizes, suspects = _suspects(target, ledger)
    if not ledger.checksums:
        lost = [n for n in suspects if sizes.get(n, 0) < ledger.finished[n].get("bytes", 0)]
        if lost and not _has_own_codecs(target, ledger):
            lost = []
        return Damage(dict.fromkeys(lost, "files are missing or truncated"), [], {})
    checksums = Checksums.of(records.root_of(target), ledger.attrs, target.name)
    names = part_totals(ledger.finished).keys()
    if not (read_all or (suspects and ledger.checksums["joint"])):
        names &= suspects  # type: ignore[assignment]
    if names and not read_all:
        log.info("reading %d parts of %s, whose files have changed", len(names), target.name)
    missing = ledger.checksums["arrays"].keys() - checksums.arrays.keys()
    if missing:
        raise DamageError(f"{target.name} has lost {min(missing)}; write it anew, with {OVERWRITE}")
    damaged = _read(checksums, names, progress)
    intact = {name: sizes.get(name, 0) for name in suspects if name not in damaged}
    return Damage(damaged, checksums.damaged_small(), intact)


def is_damaged(target: Target) -> bool:
    """Tell whether the sizes or times of a store's files show damage."""
    ledger = Ledger.read(target)
    damage = ledger and damage_of(target, ledger, read_all=False, progress=False)
    return bool(damage and (damage.parts or damage.small))


def mark(target: Target, ledger: Ledger, damage: Damage) -> None:
    """Leave word for the next run, which would not notice damage that kept sizes and times."""
    if damage.parts and not target.is_transaction:
        with suppress(OSError):
            keys = records.group_keys({"parts": sorted(damage.parts)}, ledger.recipe["zarr_format"])
            (target / records.SUSPECTS).put(keys)


def _suspects(target: Target, ledger: Ledger) -> tuple[dict[str, int], set[str]]:
    """Return the bytes of each finished part, and the parts that may have changed."""
    if target.is_transaction or not ledger.finished:
        return {}, set()
    listing, finished = target.listing(), ledger.finished
    saved = max((listing[key].time or 0 for key in listing.keys() & ledger.keys()), default=0)
    files = chunk_keys(target, ledger, listing)
    expected = {name: entry["bytes"] for name, entry in finished.items() if "bytes" in entry}
    is_joint = (ledger.checksums or {}).get("joint") or any(n.startswith("block") for n in finished)
    if is_joint or any(ledger.block[dim] > 1 for dim in ledger.labels):
        # The parts are blocks of all pairs, and are judged together.
        first = next(iter(finished))
        files = {first: {key: chunk for own in files.values() for key, chunk in own.items()}}
        expected = {first: sum(expected.values())} if expected else {}
    is_marked, sizes = any(key.startswith(f"{records.SUSPECTS}/") for key in listing), {}
    marked = records.attrs_of(target / records.SUSPECTS).get("parts", []) if is_marked else []
    suspects = set(expected if marked and is_joint else marked)
    for name, size in expected.items():
        own = files.get(name, {})
        tables = [key for key in own if key.startswith(f"{records.GROUP}/")]
        sizes[name] = sum(listing[key].size for key in own.keys() - tables)
        is_later = saved and any((listing[key].time or 0) > saved for key in own)
        if sizes[name] != size or (ledger.checksums and (is_later or not tables)):
            suspects.add(name)
    return sizes, suspects & finished.keys()


def _has_own_codecs(target: Target, ledger: Ledger) -> bool:
    """Tell whether the store is still compressed as it was when its bytes were counted."""
    version, root = ledger.recipe["zarr_format"], records.root_of(target)
    arrays = [ChunkFiles.of(target, name, version) for name, a in root.arrays() if a.ndim > 1]
    return all(a.codec and (a.codec.cname, a.codec.clevel) == ("lz4", 5) for a in arrays)


def _read(checksums: Checksums, names: Collection[str], progress: bool) -> dict[str, str]:
    """Read these parts whole, and return what is wrong with each that fails its check."""
    regions: dict[str, list[tuple[CheckedArray, Region]]] = defaultdict(list)
    for array in checksums.arrays.values():
        assert array.table is not None
        whole = tuple(slice(0, size) for size in array.array.shape)
        indices = product(*map(range, array.table.totals.shape))
        for index, name in zip(indices, array.table.names.split("\n")):
            if name in names:
                regions[name].append((array, array.region_of(index, whole)))
    found: dict[str, str] = {}
    with Progress(
        "verifying", len(regions), 0, show=progress and bool(regions), unit="parts"
    ) as bar:
        runner = Runner(found.__setitem__, bar, {}, count_threads())
        for error in runner.run(_jobs(regions), len(regions)).values():
            raise error
    return {name: found[name] for name in regions if found[name]}


def _jobs(regions: Mapping[str, list[tuple[CheckedArray, Region]]]) -> Iterator[Job]:
    for name, own in regions.items():
        (tasks := Tasks()).add("verify", (), partial(_fault, own))
        yield Job(name, tasks, 1, pixels=0)


def _fault(regions: list[tuple[CheckedArray, Region]]) -> str:
    """Return the arrays that are damaged in these regions, in words."""
    forget_rows()
    damaged = []
    for array, region in regions:
        sides = [n * _CHUNKS_A_SIDE for n in array.chunk]
        cells = spans(regular_chunks(sides, [span.stop - span.start for span in region]))
        try:
            for cell in product(*cells):
                array[
                    tuple(slice(r.start + c.start, r.start + c.stop) for r, c in zip(region, cell))
                ]
        except DamageError:
            damaged.append(array.path)
    return f"other values in {', '.join(damaged)}" * bool(damaged)
