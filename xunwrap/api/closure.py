"""`close_loops`: correction of unwrapping errors in a stack from its closure phase."""

import json
import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.api.reference import Place, Reference, image_axes, reference_for, reference_variables
from xunwrap.data import schema
from xunwrap.data.places import Pixel
from xunwrap.plan.internals import in_memory
from xunwrap.plan.lazy import from_step
from xunwrap.plan.step import SAMPLE, Block, Mapped, Output, Round, transposition
from xunwrap.stack.blocks import cell_sample, joint_step
from xunwrap.stack.closure_phase import to_cycles
from xunwrap.stack.correction import correct_block
from xunwrap.stack.inputs import as_stack, stack_layers
from xunwrap.stack.network import Network
from xunwrap.stack.offsets import SampleFit, check_reference, fit_sample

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
    reference: Place | None = None,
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
        `(row, column)` from 0, coordinates such as `{"y": 2150300, "x": 486200}`, or
        `{"lon": -99.13, "lat": 19.43}`. It must have data in every pair that is not empty. By
        default it is the stack's own, as from MintPy's file, or else a reliable pixel is chosen.
        An area, as `timeseries` takes it, is recorded for that and for `to_displacement`.

    Returns
    -------
    xarray.Dataset
        The input without `coarse_phase`, `filtered_phase` and `cuts`, and with:

        - `unwrapped_phase`: still the input plus whole cycles, and near 0 at the reference.
        - `reference_phase`: each pair's phase at the reference as the network fits it, in radians
          from -π to π. `unwrapped_phase - reference_phase` is the referenced stack.
        - `reference_y`, `reference_x`: the reference's coordinates, or else its row and column.
          `reference_component` is its label in each pair, and `reference_area` any area.
        - `closure_errors_before`, `closure_errors_after`: for each pair, the number of pixels at
          which it lies in a loop with an unwrapping error. Isolated noisy pixels seldom count.
        - `unclosed_loops_before`, `unclosed_loops_after`: for each pixel, the number of such loops.
        - `loop_count`: the loops that each pair lies in. A pair in none cannot be checked.
        - `reliability`, revised in the corrected loops; it starts at 1 if the stack has none.
        - `conncomp`, if given: it becomes 0 where it is uncertain which pair was wrong.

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
    phase = stack["unwrapped_phase"]
    found = reference_for(stack, phase, dims[1:], reference)
    point, is_given = found.pixel, reference is not None
    if point is None:
        found = Reference("default" if found.area is None else found.chosen_by, area=found.area)
    elif is_given:
        _check_in_memory(network, dims, layers, point)
    _warn_of_limits(network)
    options, axes = _options(stack, point), image_axes(stack, dims[1:])
    outputs = _outputs(layers, network.first.size, transposition(dims, phase.dims), axes)
    fit = partial(fit_sample, network, point, is_given=is_given)
    sample = cell_sample(fit, [stack.sizes[dim] for dim in dims], point)
    correct = Round("close-loops", partial(_correct, network), _totals)
    step = joint_step("closing loops", stack, layers, dims, outputs, correct, sample, options)
    arrays = from_step(step)
    place = [arrays.pop(f"reference_{name}") for name in "yx"]
    if point is not None and is_given:
        place = [axis[at] for axis, at in zip(axes, point)]
    stale = ["coarse_phase", "filtered_phase", "cuts", "reference_area"]
    closed = stack.drop_vars(stale, errors="ignore").assign(
        _variables(stack, dims, arrays)
        | reference_variables(stack, dims[1:], found, place)
        | {"loop_count": (dims[0], network.loop_count, {"long_name": "loops through the pair"})}
    )
    closed.attrs = {**stack.attrs, "network": network.describe(), "options": options}
    return step.made_by(close_loops, stack, closed, reference=reference)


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
        there = np.isfinite(
            to_cycles({name: array[..., point[0], point[1]] for name, array in arrays.items()})
        )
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


def _outputs(
    layers: Mapping[str, xr.Variable], pairs: int, order: tuple[int, ...], axes: list[np.ndarray]
) -> dict[str, Output]:
    """The cubes have their axes in this `order`. `axes` are the image's coordinates."""
    outputs = {
        name: Output(schema.VARIABLES[name][0], (pairs,), axes=order)
        for name in (*layers, "reliability")
        if name in schema.VARIABLES
    }
    if "coherence" in layers and (coherence := layers["coherence"]).ndim == 3:
        # Coherence is written from the same block, so that it is read only once.
        outputs["coherence"] = Output(coherence.dtype, (pairs,), axes=order, copy_of="coherence")
    for name, (dtype, ndim, _) in _COUNTS.items():
        outputs[name] = (
            Output(dtype) if ndim == 2 else Output(dtype, (pairs,), pick=itemgetter(name))
        )
    at_point = attrgetter("reference_phase")
    outputs["reference_phase"] = Output(np.float32, (pairs,), SAMPLE, pick=at_point)
    if "conncomp" in layers:
        label = attrgetter("reference_label")
        outputs["reference_component"] = Output(np.uint32, (pairs,), SAMPLE, pick=label)
    for axis, name in enumerate("yx"):
        coordinate = partial(_coordinate, axes[axis], axis)
        outputs[f"reference_{name}"] = Output(float, (), SAMPLE, pick=coordinate)
    return outputs


def _correct(network: Network, block: Block, sample_fit: SampleFit) -> Mapped:
    images = correct_block(block.layers, network, sample_fit)
    counts = {name: images.pop(name) for name in _COUNTS if _COUNTS[name][1] == 1}
    return Mapped(images, sent=counts)


def _totals(blocks: list[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    return {name: np.sum([block[name] for block in blocks], axis=0) for name in blocks[0]}


def _coordinate(values: np.ndarray, axis: int, sample_fit: SampleFit) -> float:
    return values[sample_fit.reference[axis]]


def _variables(
    stack: xr.Dataset, dims: tuple[Hashable, ...], arrays: Mapping[str, da.Array]
) -> dict[str, Any]:
    phase = stack["unwrapped_phase"]
    at_point = {"long_name": "phase at the reference point", "units": "radian"}
    # So that `unwrapped_phase - reference_phase` keeps the attribute `wavelength`.
    at_point |= schema.plain_attributes({"wavelength": stack.attrs.get("wavelength")})
    about = {name: {"long_name": text} for name, (_, _, text) in _COUNTS.items()}
    about["reference_component"] = {"long_name": "connected component of the reference point"}
    about["reference_phase"] = at_point
    variables = {}
    for name, array in arrays.items():
        attrs = about.get(name) or schema.plain_attributes(getattr(stack.get(name), "attrs", {}))
        attrs.update(schema.VARIABLES[name][1] if name in schema.VARIABLES else {})
        on = [(), dims[:1], dims[1:], phase.dims][array.ndim]
        encoding = schema.grid_encoding(stack, phase) if array.ndim > 1 else {}
        variables[name] = xr.Variable(on, array, attrs, encoding)
    return variables


def _options(stack: xr.Dataset, point: Pixel | None) -> str:
    """Return the attribute `options`: the input's, with this call's added."""
    try:
        earlier = dict(json.loads(stack.attrs.get("options", "{}")))
    except (TypeError, ValueError):
        earlier = {"input_options": str(stack.attrs["options"])}
    return json.dumps(earlier | {"close_loops": True, "reference": point})
