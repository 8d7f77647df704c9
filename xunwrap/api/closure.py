"""`close_loops`: correction of unwrapping errors in a stack from its closure phase."""

import json
import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from operator import attrgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.data import schema
from xunwrap.plan.internals import in_memory
from xunwrap.plan.mapping import Result
from xunwrap.stack.blocks import over_blocks, over_samples
from xunwrap.stack.closure_phase import to_cycles
from xunwrap.stack.correction import correct_block
from xunwrap.stack.inputs import as_stack, axis_values, locate, stack_layers
from xunwrap.stack.network import Network
from xunwrap.stack.reference import Pixel, SampleFit, check_reference, fit_sample

_COUNTS: Mapping[str, tuple[type[np.generic], int, str]] = {
    "closure_errors_before": (np.int64, 1, "pixels in an unclosed loop, before correction"),
    "closure_errors_after": (np.int64, 1, "pixels in an unclosed loop, after correction"),
    "unclosed_loops_before": (np.uint32, 2, "loops that miss by whole cycles, before correction"),
    "unclosed_loops_after": (np.uint32, 2, "loops that miss by whole cycles, after correction"),
}
"""The type, the number of dimensions and the long name of each count."""


def close_loops(
    data: xr.Dataset | xr.DataArray,
    *,
    reference: tuple[int, int] | Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Correct the unwrapping errors of a stack from closure phase, and give it a reference point.

    A loop is a triplet of pairs, or a longer closed path of them, and its closure phase is the
    signed sum of their phases. Where that exceeds π in magnitude, whole cycles are added to the
    fewest and least reliable pairs that close the loops. A smaller closure phase is left as it is.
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
        - `reference_phase`: each pair's phase at the reference as the network fits it, in radians
          from -π to π. `unwrapped_phase - reference_phase` is the referenced stack.
        - `reference_y`, `reference_x`: the reference's coordinates, or else its row and column.
        - `closure_errors_before`, `closure_errors_after`: for each pair, the number of pixels at
          which it lies in a loop with an unwrapping error. Isolated noisy pixels seldom count.
        - `unclosed_loops_before`, `unclosed_loops_after`: for each pixel, the number of such loops.
        - `loop_count`: the loops that each pair lies in. A pair in none cannot be checked.
        - `reliability` and `conncomp`, if given: `reliability` is revised in the corrected loops,
          and `conncomp` becomes 0 where it is uncertain which pair was wrong.

    Warns
    -----
    UserWarning
        If the network has no loops, or is in disconnected pieces; `attrs["network"]` describes it.
        When computing, if the closure phase has ramps, as when each pair was detrended separately.
        Those pairs are not corrected.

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
    stack = as_stack(data)
    network, dims, layers = stack_layers(stack)
    point = None if reference is None else locate(stack, dims[1:], reference)
    if point is not None:
        _check_in_memory(network, dims, layers, point)
    _warn_of_limits(network)
    sample_fit = over_samples(partial(fit_sample, network, point), layers, dims, point)
    results = _results(layers, network.first.size)
    arrays = over_blocks(
        partial(_correct, network), layers, dims, results, [sample_fit], "close-loops"
    )
    closed = stack.drop_vars(["coarse_phase", "filtered_phase"], errors="ignore").assign(
        _pixel_variables(stack, dims, arrays)
        | _reference_variables(stack, dims, sample_fit)
        | {"loop_count": (dims[0], network.loop_count, {"long_name": "loops through the pair"})}
    )
    closed.attrs = {**stack.attrs, "network": network.describe(), "options": _options(stack, point)}
    return closed


def _check_in_memory(
    network: Network, dims: tuple[Hashable, ...], layers: Mapping[str, xr.Variable], point: Pixel
) -> None:
    """Check the reference point at once if the stack is in memory. Else `fit_sample` does."""
    needed = {name: layers[name] for name in ("unwrapped_phase", "mask") if name in layers}
    if all(in_memory(layer) for layer in needed.values()):
        arrays = {
            name: layer.transpose(*dims, missing_dims="ignore").values
            for name, layer in needed.items()
        }
        there = np.isfinite(to_cycles({name: array[..., *point] for name, array in arrays.items()}))
        if not there.all():
            check_reference(network, point, there, np.isfinite(to_cycles(arrays)).any(axis=(1, 2)))


def _warn_of_limits(network: Network) -> None:
    limits = []
    if not network.loop_count.any():
        limits.append("no unwrapping error can be detected")
    if network.pieces.any():
        limits.append("no pair connects the dates of one piece to those of another")
    if limits:
        warnings.warn(f"{network.describe()}: {', and '.join(limits)}", stacklevel=4)


def _results(layers: Mapping[str, xr.Variable], pairs: int) -> dict[str, Result]:
    """The type and leading shape of each array that a block returns."""
    results = {
        name: Result(schema.VARIABLES[name][0], (pairs,))
        for name in layers
        if name in schema.VARIABLES
    }
    if "coherence" in layers and layers["coherence"].ndim == 3:
        # Coherence goes through the block as well, so that all cubes can be written together.
        results["coherence"] = Result(layers["coherence"].dtype, (pairs,))
    for name, (dtype, ndim, _) in _COUNTS.items():
        results[name] = Result(dtype) if ndim == 2 else Result(dtype, (pairs,), per_pixel=False)
    return results


def _correct(
    network: Network, origin: Pixel, layers: Mapping[str, np.ndarray], sample_fit: SampleFit
) -> dict[str, np.ndarray]:
    return {**layers, **correct_block(layers, network, sample_fit)}


def _pixel_variables(
    stack: xr.Dataset, dims: tuple[Hashable, ...], arrays: Mapping[str, da.Array]
) -> dict[str, Any]:
    phase = stack["unwrapped_phase"]
    mapping = schema.grid_mapping(stack, phase)
    encoding = {"grid_mapping": mapping} if mapping else {}
    variables = {}
    for name, array in arrays.items():
        if name not in _COUNTS:
            attrs = schema.plain_attributes(stack[name].attrs)
            attrs |= schema.VARIABLES.get(name, (None, {}))[1]
            variables[name] = xr.Variable(dims, array, attrs, encoding).transpose(*phase.dims)
        elif _COUNTS[name][1] == 2:
            variables[name] = xr.Variable(
                dims[1:], array, {"long_name": _COUNTS[name][2]}, encoding
            )
        else:
            variables[name] = xr.Variable(
                dims[0], array.sum((1, 2)), {"long_name": _COUNTS[name][2]}
            )
    return variables


def _reference_variables(
    stack: xr.Dataset, dims: tuple[Hashable, ...], sample_fit: da.Array
) -> dict[str, Any]:
    pairs = {"p": stack.sizes[dims[0]]}
    meta = np.empty(0, np.float32)
    phase = da.blockwise(
        attrgetter("reference_phase"), "p", sample_fit, "", new_axes=pairs, meta=meta
    )
    attrs = {"long_name": "phase at the reference point", "units": "radian"}
    # So that `unwrapped_phase - reference_phase` keeps the attribute `wavelength`.
    attrs |= schema.plain_attributes({"wavelength": stack.attrs.get("wavelength")})
    variables = {"reference_phase": xr.Variable(dims[0], phase, attrs)}
    for axis, name in enumerate("yx"):
        task = partial(_coordinate, axis_values(stack, dims[1 + axis]), axis)
        value = da.blockwise(task, "", sample_fit, "", meta=np.empty((), float))
        attrs = {"long_name": f"{dims[1 + axis]} of the reference point"}
        variables[f"reference_{name}"] = xr.Variable((), value, attrs)
    return variables


def _coordinate(values: np.ndarray, axis: int, sample_fit: SampleFit) -> np.ndarray:
    return np.array(values[sample_fit.reference[axis]])


def _options(stack: xr.Dataset, point: Pixel | None) -> str:
    """The attribute `options`: the input's, with this call's added."""
    try:
        earlier = dict(json.loads(stack.attrs.get("options", "{}")))
    except (TypeError, ValueError):
        earlier = {"input_options": str(stack.attrs["options"])}
    return json.dumps(earlier | {"close_loops": True, "reference": point})
