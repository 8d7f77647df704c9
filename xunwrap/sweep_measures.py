"""Measures of an unwrapped result that need no truth."""

import numpy as np
import xarray as xr

from xunwrap.estimate.residues import wrap
from xunwrap.schema import image_dims

MEASURES = {
    name: {"long_name": meaning, "units": units}
    for name, units, meaning in [
        ("area", "1", "share of the valid pixels that were unwrapped"),
        ("trusted_area", "1", "share of the valid pixels that lie in a component"),
        ("residues", "1", "residues left after the filter and the threshold"),
        ("discontinuities", "1", "steps of more than half a cycle in the unwrapped phase"),
        ("gradient_misfit", "radian", "mean distance of the solver's steps from the input's"),
        (
            "rewrap_error",
            "radian",
            "rms distance of the solver's phase, re-wrapped, from the input",
        ),
        ("components", "1", "connected components"),
    ]
}


def measure(out: xr.Dataset, valid: xr.DataArray, residues: xr.DataArray) -> xr.Dataset:
    """The measures of each image of a result with extras, lazily.

    The unwrapped phase re-wraps to the input exactly, so the misfit and the re-wrapping error are
    those of the solver's own phase, before the raw pixels were put on its cycles.
    """
    dims = image_dims(out["unwrapped_phase"])
    unwrapped, own = out["unwrapped_phase"].variable, out["filtered_phase"].variable
    steps = [_steps(unwrapped, dim) for dim in dims]
    misfits = [abs(_steps(own, dim) - wrap(step)) for dim, step in zip(dims, steps)]
    errors, pixels = wrap(own - unwrapped) ** 2, valid.variable.sum(dims)
    variables = {
        "area": _ratio(unwrapped.count(dims), pixels),
        "trusted_area": _ratio((out["conncomp"].variable > 0).sum(dims), pixels),
        "residues": (residues.variable != 0).sum(dims),
        "discontinuities": sum((abs(step) > np.pi).sum(dims) for step in steps),
        "gradient_misfit": _ratio(
            sum(misfit.sum(dims) for misfit in misfits), sum(step.count(dims) for step in steps)
        ),
        "rewrap_error": _ratio(errors.sum(dims), errors.count(dims)) ** 0.5,
        "components": out["conncomp"].variable.max(dims).astype(np.int64),
    }
    return xr.Dataset(variables)


def _steps(phase: xr.Variable, dim: object) -> xr.Variable:
    return phase - phase.shift({dim: 1})


def _ratio(part: xr.Variable, whole: xr.Variable) -> xr.Variable:
    return part / whole.where(whole > 0)
