"""What it takes to compare a run with a store of format 1 or 2."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xunwrap.data.schema import GEOMETRY
from xunwrap.plan.digest import as_text, checksum
from xunwrap.plan.lazy import from_source
from xunwrap.plan.receipt import ALONE
from xunwrap.store.commit.target import Target
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.layout import ZarrStage
from xunwrap.store.zarr.ledger import Ledger
from xunwrap.store.zarr.recipe import attributes_of, facts_of, variable_key
from xunwrap.store.zarr.sink import ZarrSink

_FORMAT_1_ATTRIBUTES = ("wavelength", "nlooks", "azimuth_looks", "range_looks")
_DEFAULT_TILES = 2048, 1024
"""The default tile side for large images, in the release that wrote format 1 and now.

A call that leaves `tile` at its default must be able to resume a store of either.
"""


def without_additions(stage: ZarrStage, ledger: Ledger) -> ZarrStage:
    """Drop the variables that later releases have added to a result, if the store lacks them."""
    added = ["coherence", "cuts", *GEOMETRY, *stage.data.coords]
    lacking = [
        n for n in added if n != stage.split.mapping and variable_key(n) not in ledger.recipe
    ]
    return replace(stage, data=stage.data.drop_vars(lacking, errors="ignore"))


def begin_anew(ledger: Ledger, given: Ledger) -> None:
    """Blocks of loop closure or a series are not mixed across releases, whose variables differ."""
    is_variable = re.compile("the variable ").match
    ledger.recipe = {key: value for key, value in ledger.recipe.items() if not is_variable(key)}
    ledger.recipe |= {key: value for key, value in given.recipe.items() if is_variable(key)}
    ledger.attributes, ledger.facts, ledger.finished = given.attributes, given.facts, {}


def complete_format_1(ledger: Ledger, given: Ledger, stage: ZarrStage, target: Target) -> None:
    """Make a format 1 ledger and the ledger `given` comparable, by changing both in place.

    Format 1 records no attributes or per-pair values, so these are read from the store. It also has
    another default tile, and names a custom solver without the checksum of its code.
    """
    stored, layout = records.opened(target), stage.split
    small = stored[[name for name in stored.variables if variable_key(name) in given.recipe]]
    ledger.facts = (
        facts_of(small, layout, ledger.parts) if given.labels.keys() == ledger.labels.keys() else {}
    )
    kept = {f"the attribute {name}" for name in _FORMAT_1_ATTRIBUTES}
    attributes = attributes_of(stored, layout)
    ledger.attributes = {k: v for k, v in attributes.items() if k in kept}
    given.attributes = {k: v for k, v in given.attributes.items() if k in kept}
    sides = [stage.data.sizes[dim] for dim in layout.dims]
    then, now = ([min(side, default) for side in sides] for default in _DEFAULT_TILES)
    if [list(each.recipe.get("tile", ())) for each in (ledger, given)] == [then, now]:
        given.recipe["tile"] = ledger.recipe["tile"]
    if isinstance(given.recipe.get("fine"), str):
        given.recipe["fine"] = re.sub(r" \[\w{16}\]$", "", given.recipe["fine"])


def has_same_step(stage: ZarrStage, entry: Mapping[str, Any]) -> bool:
    """Tell whether the entry's "input" was given to the step that `stage` runs."""
    step = stage.step
    if step is None or "step" in entry:
        return step is not None and entry["step"] == stage.identity
    is_unwrapping = "signal" in entry["input"] and not step.joint
    if not is_unwrapping or step.options != stage.data.attrs.get("options"):
        return False
    # Format 2 has a checksum of each variable's first and last row and column, and its name.
    ends = [0, step.shape[0] - 1, 0, step.shape[1] - 1]
    whole = {
        n: as_text(checksum(np.array([*ends, *r.encode()]), [0])) for n, r in stage.roles.items()
    }
    known = entry.get("variables", whole)
    return all(known.get(n) == v or step.outputs[stage.roles[n]].copy_of for n, v in whole.items())


def changed_inputs(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """In earlier formats a layer that all pairs share, such as a mask, was summed `ALONE`."""
    names = dict.fromkeys(name.removesuffix(ALONE) for name in (*now, *then))
    differing = (n for n in names if then.get(n, "") not in (now.get(n), now.get(n + ALONE)))
    return ["phase" if name == "signal" else name for name in differing]


def differs_by_zeros(
    stage: ZarrStage, ledger: Ledger, target: Target, name: str, found: Mapping[str, str]
) -> bool:
    """Tell whether the part's complex input differs from that of release 0.1.0 only in
    signs of zeros.

    That release read -0 as it was. Signs do not reach the low 31 bits of the checksum. They might
    be those of other values too, so the stored phase must also wrap to the input's.
    """
    entry, step = ledger.finished[name], stage.step
    if entry["version"] != "0.1.0" or step is None or stage.roles.get(stage.split.main) is None:
        return False
    signal, then = stage.inputs["signal"], entry["input"].get("signal", "0")
    if signal.data.dtype.kind != "c" or (int(then, 16) - int(found["signal"], 16)) % 2**31:
        return False
    given, part = (
        {part.name: part for part in parts}[name] for parts in (stage.parts, ledger.parts)
    )
    stored = ZarrSink(target, stage).source(str(stage.split.main))
    phase = xr.Variable(stage.variables[stage.split.main].dims, from_source(stored))
    phase = phase.isel(part.region).transpose(*step.dims)
    values = step.inputs["signal"].isel(given.region).data
    return not (np.cos(phase.data - np.angle(values)) < 0.999).any().compute()
