"""The metadata of a store that gains pairs, and of one that is finished."""

import json
from collections.abc import Collection, Iterable, Mapping
from copy import deepcopy
from typing import Any

import xarray as xr
import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from xunwrap.read.checksums import COMMON_TABLE, PARTS_TABLE, DamageError
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import OVERWRITE, Swap, Work
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.chunk_files import ChunkFiles
from xunwrap.store.zarr.compare import ledger_for, mismatch_error, new_pairs
from xunwrap.store.zarr.layout import ZarrStage, arrays_of, placeholder, without_format_warnings
from xunwrap.store.zarr.ledger import ROOT_KEYS, Ledger
from xunwrap.store.zarr.tables import small_checksums

METADATA = ("zarr.json", ".zgroup", ".zattrs", ".zarray")


def extended(
    stage: ZarrStage,
    ledger: Ledger,
    target: Target,
    damaged: Collection[str],
    without: Collection[int] = (),
) -> tuple[dict[str, bytes], Ledger]:
    """Return the skeleton and ledger of `target` with the data's new pairs, but those at `without`.

    The coordinates of unfinished parts, and the `damaged` small variables, are the data's. The
    arrays that tasks write keep the store's own metadata.
    """
    stored = records.opened(target, drop_variables=list(damaged), create_default_indexes=False)
    dim, positions = new_pairs(stage, ledger) or ("", [])
    positions, ledger = [at for at in positions if at not in without], deepcopy(ledger)
    if positions:
        new = [stage.labels[dim][at] for at in positions]
        ledger.labels = {**ledger.labels, dim: ledger.labels[dim] + new}
        others = [n for n, v in stored.variables.items() if dim in v.dims and n not in stage.data]
        if others:
            reason = f"it has been given the variable {others[0]}, which the new pairs lack"
            raise mismatch_error(target.name, reason, "append")
    places = {part.name: part.region for part in ledger.parts}
    renewed = [p for p in stage.parts if p.name in places and p.name not in ledger.finished]
    sizes, variables = {dim: len(names) for dim, names in ledger.labels.items()}, {}
    for name, given in stage.data.variables.items():
        shape = tuple(sizes.get(str(own), size) for own, size in given.sizes.items())
        if name in stage.variables:
            given = xr.Variable(given.dims, placeholder(shape, given.dtype), given.attrs)
        elif name in damaged:
            given = _from_data(stage, ledger, name, target)
        elif sizes.keys() & given.dims:
            given, old = given.to_base_variable(), stored.variables[name].to_base_variable()
            both = [old, given.isel({dim: positions})] if dim in given.dims else [old]
            values = xr.Variable.concat(both, dim).values if both[1:] else old.values
            values = values.astype(object if values.dtype.kind in "UT" else values.dtype)
            for part in renewed:
                to, at = (
                    [r.get(str(d), slice(None)) for d in given.dims]
                    for r in (places[part.name], part.region)
                )
                values[tuple(to)] = given.values[tuple(at)]
            given = xr.Variable(given.dims, values, given.attrs)
        variables[name] = given
    data = xr.Dataset(variables, attrs=stored.attrs).set_coords(list(stage.data.coords))
    skeleton = stage.split.skeleton(data.assign_attrs({records.STATUS: "unfinished"}))
    facts = ledger_for(stage).facts
    ledger.facts |= {part.name: facts[part.name] for part in renewed}
    if ledger.checksums:
        ledger.checksums["small"] = small_checksums(stage, skeleton)
    return skeleton | _resized(stage, ledger, target), ledger


def _from_data(stage: ZarrStage, ledger: Ledger, name: Any, target: Target) -> xr.Variable:
    """Return a small variable of the data, in the store's order of pairs."""
    given = stage.data.variables[name]
    dims = [dim for dim in ledger.labels if dim in given.dims]
    if any(set(ledger.labels[dim]) - set(stage.labels[dim]) for dim in dims):
        raise DamageError(f"{name} in {target.name} is damaged; give all its pairs, to mend it")
    return given.isel({d: [*map(stage.labels[d].index, ledger.labels[d])] for d in dims})


def _resized(stage: ZarrStage, ledger: Ledger, target: Target) -> dict[str, bytes]:
    """Return the store's own metadata of the arrays that tasks write, for the pairs of `ledger`."""
    version, found = stage.split.zarr_format, {}
    dims: dict[str, Any] = {
        path: stage.variables[name].dims for path, (name, _) in arrays_of(stage).items()
    }
    if ledger.checksums:
        dims |= {PARTS_TABLE: (*ledger.labels, None), COMMON_TABLE: (None,)}
    for path, own in dims.items():
        array = ChunkFiles.of(target, path, version)
        name, document = array.document[0], json.loads(array.document[1])
        sides = zip(own, array.shard or array.chunk, array.shape)
        fits = all(
            side == 1
            if dim in ledger.labels
            else side >= size or ledger.block.get(dim, side) % side == 0
            for dim, side, size in sides
        )
        variable = stage.variables.get(path.rpartition("/")[2]) if path[:7] != "ledger/" else None
        if not fits or (variable is not None and variable.dtype.name != array.dtype.name):
            raise ValueError(
                f"{path} in {target.name} has been given chunks or a type that cannot be written "
                f"pair by pair; add to the original store, or write it anew with {OVERWRITE}"
            )
        shape = [
            len(ledger.labels[d]) if d in ledger.labels else n for d, n in zip(own, array.shape)
        ]
        found[f"{path}/{name}"] = json.dumps(document | {"shape": shape}, indent=2).encode()
        if version == 2:
            found[f"{path}/.zattrs"] = target.get(f"{path}/.zattrs") or b"{}"
    return found


def metadata_in(target: Target, keys: Iterable[str]) -> dict[str, bytes]:
    names = [key for key in keys if key.endswith(METADATA)]
    return {name: value for name, value in zip(names, target.get_all(names)) if value}


def metadata_below(group: Target) -> dict[str, bytes]:
    """Return the metadata of a group and of all that it holds, found without listing any chunks."""
    found = metadata_in(group, METADATA)
    if ".zgroup" in found or json.loads(found.get("zarr.json", "{}")).get("node_type") == "group":
        for name in group.children() - ROOT_KEYS:
            found |= {f"{name}/{key}": value for key, value in metadata_below(group / name).items()}
    return found


def finished_metadata(
    target: Target, documents: Mapping[str, bytes], ledger: Ledger
) -> dict[str, bytes]:
    """Return the ledger, and the root's metadata, consolidated from `documents` and
    marked finished.
    """
    buffers: dict[str, Any] = {
        key: cpu.Buffer.from_bytes(value)
        for key, value in sorted({**documents, **ledger.keys()}.items())
        if key.endswith(METADATA) and not key.startswith((records.INPUT_FILES, records.SUSPECTS))
    }
    with without_format_warnings():
        root = zarr.open_group(MemoryStore(buffers), mode="r+", use_consolidated=False)
        root.attrs[records.STATUS] = "finished"
        if target.store.supports_consolidated_metadata:
            zarr.consolidate_metadata(root.store)
    tops = [key for key in (".zgroup", ".zattrs", ".zmetadata", "zarr.json") if key in buffers]
    return ledger.keys() | {key: buffers[key].to_bytes() for key in tops}


def metadata_swap(work: Work, target: Target, keys: Mapping[str, bytes]) -> Swap:
    """Write `keys` to the work area, and return the swap that moves them all into `target`."""
    aside = work.scratch("metadata")
    aside.put(keys)
    source = work.path_of(aside)
    ordered = sorted(keys, key=lambda key: "/" not in key)
    return Swap(
        work.path_of(target),
        {key: f"{source}/{key}" for key in ordered},
        needed=sorted(target.children() - ROOT_KEYS),
        spent=[source],
    )
