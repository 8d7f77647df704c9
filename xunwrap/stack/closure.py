"""Loop closure: a stack finds and mends its own cycle errors."""

import json
import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap import schema
from xunwrap.stack.blocks import Blocks
from xunwrap.stack.doubt import to_cycles
from xunwrap.stack.inputs import axis_values, in_order, locate, stack_layers
from xunwrap.stack.mend import CELL, mend_block
from xunwrap.stack.network import Network
from xunwrap.stack.reference import Pixel, Ties, check_reference, sample_cell, tie_pairs

_SAMPLED_CELLS = 6
"""Cells along each side that are sampled, so that one block never needs the whole stack read."""

_REPORT: Mapping[str, tuple[type[np.generic], int, str]] = {
    "closure_errors_before": (np.int64, 1, "pixels in an unclosed loop, before mending"),
    "closure_errors_after": (np.int64, 1, "pixels in an unclosed loop, after mending"),
    "unclosed_loops_before": (np.uint32, 2, "loops that miss by whole cycles, before mending"),
    "unclosed_loops_after": (np.uint32, 2, "loops that miss by whole cycles, after mending"),
}
"""The type, the number of dimensions and the long name of each count."""


def close_loops(
    data: xr.Dataset | xr.DataArray,
    *,
    reference: tuple[int, int] | Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Put the pairs of a stack on one reference point, and mend the cycle errors that loops show.

    The phases around a loop of dates must add up to zero. Where they miss by more than half a
    cycle, the least reliable pairs are moved by whole cycles; a smaller miss is left alone.
    The call is lazy.

    The stack may come from any unwrapper. It needs `unwrapped_phase` in radians, NaN for no-data,
    and the coordinates `reference_date` and `secondary_date`, either of which may be the later
    one. `reliability`, `conncomp`, `coherence` and `mask` are used if they are there.

    Parameters
    ----------
    reference
        `(row, column)` from 0, or coordinates such as `{"y": 19.43, "x": -99.13}`. It must have
        data in every pair that is not empty. By default a reliable pixel is chosen.

    Returns
    -------
    xarray.Dataset
        The input without `coarse_phase` and `filtered_phase`, and with:

        - `unwrapped_phase`: still the input plus whole cycles, and near 0 at the reference.
        - `reference_phase`: each pair's radians at the reference, from -π to π, less that pixel's
          own noise. `unwrapped_phase - reference_phase` is the referenced stack.
        - `reference_y`, `reference_x`: the reference's coordinates, or else its row and column.
        - `closure_errors_before`, `closure_errors_after`: for each pair, the number of pixels at
          which it lies in a loop that misses by whole cycles. Lone noisy pixels seldom count.
        - `unclosed_loops_before`, `unclosed_loops_after`: for each pixel, the number of such loops.
        - `loop_count`: the loops that each pair lies in. A pair in none cannot be checked.
        - `reliability` and `conncomp`, if given: lowered, and set to 0, where a mend is unsure.

    Warns
    -----
    UserWarning
        If the network has no loops, or is in several pieces. `attrs["network"]` describes it.

    Examples
    --------
    >>> import numpy as np, xunwrap
    >>> stack = xunwrap.simulate_stack(shape=(64, 64), dates=5)
    >>> unwrapped = stack.true_phase.copy()
    >>> unwrapped[3, :10, :20] += 2 * np.pi
    >>> closed = unwrapped.unwrap.close_loops(reference=(32, 32))
    >>> int(closed.closure_errors_before[3]), int(closed.closure_errors_after[3])
    (200, 0)
    """
    stack = data.to_dataset(name="unwrapped_phase") if isinstance(data, xr.DataArray) else data
    network, dims, layers = stack_layers(stack)
    point = None if reference is None else locate(stack, dims[1:], reference)
    if point is not None:
        _check_in_memory(network, dims, layers, point)
    _state_limits(network)
    blocks = Blocks(layers, dims)
    ties = _sampled_ties(blocks, network, point)
    results = blocks.map("close-loops", partial(_mend, network), ties)

    closed = stack.drop_vars(["coarse_phase", "filtered_phase"], errors="ignore").assign(
        _describe_pixels(stack, dims, blocks, results)
        | _describe_reference(stack, dims, ties)
        | {"loop_count": (dims[0], network.loop_count, {"long_name": "loops through the pair"})}
    )
    closed.attrs = {**stack.attrs, "network": network.describe(), "options": _options(stack, point)}
    read = {name: (dims[-layer.ndim :], layer) for name, layer in blocks.layers().items()}
    source = schema.Source(xr.Dataset(read, stack["unwrapped_phase"].coords))
    closed.encoding = {schema.SOURCE_KEY: source, **stack.encoding}
    return closed


def _check_in_memory(
    network: Network, dims: tuple[Hashable, ...], layers: Mapping[str, xr.Variable], point: Pixel
) -> None:
    """Check the reference now if that reads nothing; the sampling checks it otherwise."""
    needed = {name: layers[name] for name in ("unwrapped_phase", "mask") if name in layers}
    if all(layer._in_memory for layer in needed.values()):
        arrays = {name: in_order(layer, dims).values for name, layer in needed.items()}
        there = np.isfinite(to_cycles({name: array[..., *point] for name, array in arrays.items()}))
        if not there.all():
            check_reference(network, point, there, np.isfinite(to_cycles(arrays)).any(axis=(1, 2)))


def _state_limits(network: Network) -> None:
    limits = []
    if not network.loop_count.any():
        limits.append("no cycle error can be found")
    if network.pieces.any():
        limits.append("nothing ties the dates of one piece to those of another")
    if limits:
        warnings.warn(f"{network.describe()}: {', and '.join(limits)}", stacklevel=4)


def _sampled_ties(blocks: Blocks, network: Network, point: Pixel | None) -> da.Array:
    """The lazy `Ties`, from cells that depend on the image's shape and the reference alone."""
    spread = (np.arange(_SAMPLED_CELLS) + 0.5) / _SAMPLED_CELLS
    starts = ((spread * -(-size // CELL)).astype(int) * CELL for size in blocks.shape[1:])
    corners = set(product(*(start.tolist() for start in starts)))
    if point is not None:
        corners.add((point[0] // CELL * CELL, point[1] // CELL * CELL))
    sample = partial(sample_cell, reference=point)
    inputs = []
    for number, corner in enumerate(sorted(corners)):
        inputs += [blocks.cell("sample", sample, corner), (f"y{number}", f"x{number}")]
    task = partial(_tie, network, point)
    return da.blockwise(task, "", *inputs, meta=np.empty((), object), token="tie-pairs")


def _tie(network: Network, point: Pixel | None, *nested: Any) -> Ties:
    return tie_pairs(network, point, *(sample for ((sample,),) in nested))


def _mend(
    network: Network, layers: Mapping[str, np.ndarray], corner: Pixel, ties: Ties
) -> dict[str, np.ndarray]:
    # Coherence goes through the block as well, so that all cubes can be written together.
    kept = {name: layer for name, layer in layers.items() if name == "coherence"}
    return kept | mend_block(layers, network, ties)


def _describe_pixels(
    stack: xr.Dataset, dims: tuple[Hashable, ...], blocks: Blocks, results: da.Array
) -> dict[str, Any]:
    phase = stack["unwrapped_phase"]
    cubes = [name for name in ("unwrapped_phase", "conncomp", "reliability") if name in stack]
    if "coherence" in stack and stack["coherence"].ndim == 3:
        cubes.append("coherence")
    variables: dict[str, Any] = {}
    for name in cubes:
        dtype, attrs = schema.VARIABLES.get(name, (stack[name].dtype, {}))
        cube = xr.Variable(dims, blocks.unpack(results, name, dtype, 3)).transpose(*phase.dims)
        variables[name] = schema.like(phase, cube.data, {**stack[name].attrs, **attrs}).variable
    for name, (dtype, ndim, long_name) in _REPORT.items():
        counts, attrs = blocks.unpack(results, name, dtype, ndim), {"long_name": long_name}
        if ndim == 1:
            variables[name] = xr.Variable(dims[0], counts, attrs)
        else:
            variables[name] = xr.Variable(dims[1:], counts, attrs, variables[cubes[0]].encoding)
    return variables


def _describe_reference(
    stack: xr.Dataset, dims: tuple[Hashable, ...], ties: da.Array
) -> dict[str, Any]:
    pairs = {"p": stack.sizes[dims[0]]}
    meta = np.empty(0, np.float32)
    phase = da.blockwise(attrgetter("reference_phase"), "p", ties, "", new_axes=pairs, meta=meta)
    attrs = {"long_name": "phase at the reference point", "units": "radian"}
    variables = {"reference_phase": xr.Variable(dims[0], phase, attrs)}
    for axis, name in enumerate("yx"):
        task = partial(_coordinate, axis_values(stack, dims[1 + axis]), axis)
        value = da.blockwise(task, "", ties, "", meta=np.empty((), float))
        attrs = {"long_name": f"{dims[1 + axis]} of the reference point"}
        variables[f"reference_{name}"] = xr.Variable((), value, attrs)
    return variables


def _coordinate(values: np.ndarray, axis: int, ties: Ties) -> np.ndarray:
    return np.array(values[ties.reference[axis]])


def _options(stack: xr.Dataset, point: Pixel | None) -> str:
    try:
        earlier = dict(json.loads(stack.attrs.get("options", "{}")))
    except (TypeError, ValueError):
        earlier = {"input_options": str(stack.attrs["options"])}
    return json.dumps(earlier | {"close_loops": True, "reference": point})
