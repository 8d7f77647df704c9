"""Laying out the tables that hold the checksum of each chunk. `read/checksums.py` reads them."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from xunwrap.plan.parts import COMMON
from xunwrap.read.checksums import COMMON_TABLE, PARTS_TABLE, small_checksum
from xunwrap.store.zarr.layout import ZarrStage, arrays_of


def with_tables(
    stage: ZarrStage, skeleton: Mapping[str, bytes]
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Return the skeleton with the metadata of the tables, and the ledger's `checksums`."""
    split, cut, common = stage.split, stage.cut, stage.names(COMMON)
    arrays, lengths = {}, {PARTS_TABLE: 0, COMMON_TABLE: 0}
    for path, (name, level) in arrays_of(stage).items():
        variable = stage.variables[name]
        is_common = name in common or (stage.is_joint and level > 1)
        chunk = split.chunk_shape(variable)
        axes = None if is_common else [variable.dims.index(dim) for dim in cut]
        arrays[path] = {"chunk": list(chunk), "axes": axes}
        sizes = {d: -(-n // level) if d in split.dims else n for d, n in variable.sizes.items()}
        own = [n if is_common else min(n, cut.get(str(dim), n)) for dim, n in sizes.items()]
        count = prod(-(-size // side) for size, side in zip(own, chunk))
        lengths[COMMON_TABLE if is_common else PARTS_TABLE] += count
    keys: dict[str, Any] = {}
    for table, length in lengths.items():
        grid = [-(-stage.data.sizes[dim] // cut[dim]) for dim in cut if table == PARTS_TABLE]
        names = [*(f"part_{axis}" for axis in range(len(grid))), f"chunks_of_{table[7:]}"]
        version: dict[str, Any] = {"dimension_names": names}
        if split.zarr_format == 2:
            version = {"attributes": {"_ARRAY_DIMENSIONS": names}, "fill_value": None, "order": "C"}
        zarr.create_array(
            MemoryStore(keys),
            name=table,
            shape=(*grid, length + 1),
            chunks=(*[1] * len(grid), length + 1),
            dtype="uint32",
            compressors=split.compressors(np.dtype("uint32")),
            zarr_format=split.zarr_format,
            **version,
        )
    tables = {key: value.to_bytes() for key, value in keys.items() if key.count("/") > 1}
    spec = {"joint": stage.is_joint, "parts": [*map(list, cut.items())], "arrays": arrays}
    return {**skeleton, **tables}, spec | {"small": small_checksums(stage, skeleton)}


def small_checksums(stage: ZarrStage, skeleton: Mapping[str, bytes]) -> dict[str, str | None]:
    """Return a checksum of each variable whose values are in the skeleton."""
    keys: dict[str, Any] = {key: cpu.Buffer.from_bytes(value) for key, value in skeleton.items()}
    root = zarr.open_group(MemoryStore(keys), mode="r", use_consolidated=False)
    small = [str(name) for name in stage.data.variables if name not in stage.variables]
    return {name: small_checksum(root, name) for name in small}
