"""Quality measures of an unwrapped result that need no true phase."""

import numpy as np
import xarray as xr

from xunwrap.estimate.residues import wrap
from xunwrap.plan.mapping import map_arrays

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


def pixel_sums(out: xr.Dataset, valid: xr.DataArray, residues: xr.DataArray) -> xr.Dataset:
    """Return the lazy sums of `_terms` over each image, and each image's number of components.

    `out` is a result with `extras=True`. All three arguments are (..., y, x).
    """
    layers = [out["unwrapped_phase"], out["filtered_phase"], out["conncomp"], valid, residues]
    arrays = [layer.data for layer in layers]
    sums = map_arrays(_terms, arrays, 1, np.float32, bands=8).sum((-2, -1), np.float64)
    stack, labels = valid.dims[:-2], out["conncomp"].data.max((-2, -1))
    return xr.Dataset({"sums": (("_term", *stack), sums), "components": (stack, labels)})


def _terms(
    _: tuple[int, int],
    unwrapped: np.ndarray,
    solver_phase: np.ndarray,
    labels: np.ndarray,
    valid: np.ndarray,
    residues: np.ndarray,
) -> np.ndarray:
    """Return each pixel's contribution to the eight sums that `measures` unpacks, as (8, y, x).

    A step is the phase difference from the previous row or column, in radians.
    """
    steps, solver_steps = (
        np.stack([np.diff(phase, axis=axis, prepend=np.float32(np.nan)) for axis in (0, 1)])
        for phase in (unwrapped, solver_phase)
    )
    return np.stack(
        [
            valid,
            np.isfinite(unwrapped),
            labels > 0,
            residues != 0,
            np.isfinite(steps).sum(axis=0),
            (np.abs(steps) > np.pi).sum(axis=0),
            np.nansum(np.abs(solver_steps - wrap(steps)), axis=0),
            np.nan_to_num(wrap(solver_phase - unwrapped) ** 2),
        ],
        dtype=np.float32,
    )


def measures(sums: xr.Dataset) -> xr.Dataset:
    """Return the `MEASURES`, from computed `pixel_sums`.

    `unwrapped_phase` wraps back to the input exactly. So the gradient misfit and the re-wrapping
    error are those of the solver's own phase, `filtered_phase`.
    """
    components = sums["components"]
    valid, unwrapped, trusted, residues, steps, jumps, misfit, squares = sums["sums"].values
    with np.errstate(invalid="ignore"):
        found = {
            "area": unwrapped / valid,
            "trusted_area": trusted / valid,
            "residues": residues.astype(np.int64),
            "discontinuities": jumps.astype(np.int64),
            "gradient_misfit": misfit / steps,
            "rewrap_error": np.sqrt(squares / unwrapped),
            "components": components.values.astype(np.int64),
        }
    return xr.Dataset({name: (components.dims, values) for name, values in found.items()})
