"""`sweep`: unwrapping with every combination of some settings, and gathering their measures."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import dask
import numpy as np
import xarray as xr

from xunwrap.api import diagnostics
from xunwrap.api.filtering import filter_layers
from xunwrap.api.result import choose_filter, choose_looks
from xunwrap.api.sweep.measures import MEASURES, measures, pixel_sums
from xunwrap.api.sweep.sheet import Setting, check_sheet, draw_sheet, thumbnail
from xunwrap.api.unwrapping import coarse_fine
from xunwrap.data.layers import LayerNames, Layers, select_layers
from xunwrap.data.schema import image_dims
from xunwrap.estimate.phasor import valid_pixels
from xunwrap.plan.source import BLOCK_SIZE
from xunwrap.solvers.branch_cut import BranchCut
from xunwrap.solvers.registry import choose_solver, describe_solver

Seed = tuple[int, int] | str | None
Options = Mapping[str, Mapping[Any, Any]]
"""For each swept option, a mapping from its coordinate labels to its values."""

# Pixels a side of the blocks among which seed="coherent" picks. A judgement: in smaller blocks
# noise can look coherent, and larger ones miss small coherent patches.
_SEED_WINDOW = 9


def sweep(
    data: xr.Dataset | xr.DataArray,
    *,
    fine: Any = ("flow", "branch_cut"),
    filter: Sequence[str | None] | str | None = (None, "goldstein"),
    strength: Sequence[float] | float = (0.3, 0.6, 0.9),
    threshold: Sequence[float] | float = 0.0,
    seed: Sequence[Seed] | Seed = None,
    nlooks: float | None = None,
    tile: int | tuple[int, int] | None = None,
    sheet: bool | str | os.PathLike[str] = True,
    overwrite: bool = False,
    **layers: Unpack[LayerNames],
) -> xr.Dataset:
    """Unwrap with every combination of some settings, in parallel, and compare the results.

    This is not lazy, so give it a crop, or a few pairs. Each of the first five options takes
    one value or a list. Combinations that cannot differ are run only once.

    Parameters
    ----------
    fine, filter, strength
        As for `coarse_fine`.
    threshold
        Pixels of lower coherence are masked, for every solver. If the input has no coherence, it
        is estimated from the phase.
    seed
        The pixel from which the branch-cut solver integrates: `(row, column)`, `"centre"`, or
        `"coherent"` for the most coherent place. `None` keeps its own. Other solvers have no seed.
    nlooks, tile
        As for `coarse_fine`, and the same for all runs.
    sheet
        `True` draws all results side by side with pyplot (a contact sheet), a file's name saves
        that figure, and `False` skips it.
    overwrite
        Replace the sheet's file if it exists.
    **layers
        Other names for `interferogram`, `phase`, `coherence` and `mask`.

    Returns
    -------
    xarray.Dataset
        Over the five options and any stack dimensions:

        - `area`, `trusted_area`: the share of the valid pixels that was unwrapped, and that is
          labelled (in a connected component).
        - `residues`: the number left after the filter and the threshold.
        - `discontinuities`: the number of steps above π between neighbours in the unwrapped phase.
        - `components`: the number of connected components.
        - `gradient_misfit`: the mean absolute difference in radians between the steps of the
          solver's phase and the wrapped steps of the input.
        - `rewrap_error`: the rms wrapped difference in radians of the solver's phase and the input.

    Examples
    --------
    >>> import xunwrap
    >>> pair = xunwrap.simulate_stack(shape=(64, 64)).isel(pair=0)
    >>> trial = pair.unwrap.sweep(fine="branch_cut", threshold=[0.1, 0.4], sheet=False)
    >>> trial.area.sel(filter="goldstein", threshold=0.1).squeeze().dims
    ('strength',)
    """
    found = select_layers(data, **layers)
    stack = found.signal.isel(dict.fromkeys(found.signal.dims[-2:], 0), drop=True)
    options = _parse_options(
        fine=fine, filter=filter, strength=strength, threshold=threshold, seed=seed
    )
    if taken := [name for name in [*options, *MEASURES] if name in (*stack.dims, *stack.coords)]:
        raise ValueError(f"the sweep's result uses the name {taken[0]!r}; rename yours")
    grid = [
        _effective_setting(Setting(*labels), options)
        for labels in itertools.product(*options.values())
    ]
    check_sheet(sheet, len(set(grid)) * stack.size, overwrite)

    inputs = _inputs(found)
    coherence = inputs["coherence"] if "coherence" in inputs else diagnostics.coherence(inputs)
    coherence = coherence.clip(min=0).where(inputs["mask"], 0)
    seeds = {label: _seed_pixel(value, coherence) for label, value in options["seed"].items()}
    nlooks, totals, pictures = choose_looks(data, nlooks), {}, {}
    for run in dict.fromkeys(grid):
        solver, name = options["fine"][run.fine], options["filter"][run.filter]
        if seeds.get(run.seed):
            solver = replace(solver, seed=seeds[run.seed])
        masked = inputs.assign(mask=inputs["mask"] & (coherence >= run.threshold))
        out = coarse_fine(
            masked,
            nlooks=nlooks,
            tile=tile,
            fine=solver,
            filter=name,
            strength=run.strength,
            extras=True,
        )
        filtered = filter_layers(select_layers(masked), name, run.strength or 0) if name else masked
        totals[run] = pixel_sums(out, inputs["mask"], diagnostics.residues(filtered))
        if sheet:
            pictures[run] = thumbnail(out)
    totals, pictures = dask.compute(totals, pictures)
    results = {run: measures(sums) for run, sums in totals.items()}
    if sheet:
        draw_sheet(results, pictures, None if sheet is True else sheet)
    return _gather([results[run] for run in grid], options, stack)


def _parse_options(**given: Any) -> Options:
    options = {}
    for option, values in given.items():
        listed = np.iterable(values) and not isinstance(values, str)
        if listed and option == "seed":
            listed = not any(isinstance(value, Real) for value in values)
        pairs = [_parse_value(option, value) for value in (values if listed else [values])]
        options[option] = dict(pairs)
        if not pairs or len(options[option]) < len(pairs):
            labels = [label for label, _ in pairs]
            raise ValueError(f"{option} needs one or more values with distinct names, not {labels}")
    return options


def _parse_value(option: str, value: Any) -> tuple[str | float, Any]:
    """Check one value of an option. Return its label, as text or a number, and the value."""
    if option == "fine":
        solver = choose_solver(value)
        name = getattr(value, "__name__", "")
        return name if name.isidentifier() else describe_solver(solver), solver
    if option == "filter":
        choose_filter(value, None)
        return value or "none", value
    if option == "seed":
        if isinstance(value, str) and value not in ("centre", "center", "coherent"):
            raise ValueError(f"seed must be (row, column), 'centre' or 'coherent', not {value!r}")
        value = value if isinstance(value, str) else BranchCut(seed=value).seed
        return str(value or "none"), value
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{option} must be a number from 0 to 1, not {value!r}")
    return float(value), value


def _effective_setting(setting: Setting, options: Options) -> Setting:
    """Clear the options that have no effect, so that equivalent settings are run once."""
    if options["filter"][setting.filter] is None:
        setting = setting._replace(strength=None)
    if not isinstance(options["fine"][setting.fine], BranchCut):
        setting = setting._replace(seed="none")
    return setting


def _inputs(found: Layers) -> xr.Dataset:
    """Return the layers under their usual names, lazy, with a mask that marks all no-data."""
    *stack, y, x = found.signal.dims
    coords = found.signal.drop_vars(["coherence", "mask"], errors="ignore").coords
    inputs = xr.Dataset(found.variables, coords).chunk(
        dict.fromkeys(stack, 1) | {y: BLOCK_SIZE, x: BLOCK_SIZE}
    )
    layers = [inputs.get(name) for name in ("signal", "coherence", "mask")]
    valid = xr.apply_ufunc(valid_pixels, *layers, dask="allowed")
    name = "interferogram" if found.signal.dtype.kind == "c" else "phase"
    return inputs.assign(mask=valid).rename(signal=name)


def _seed_pixel(seed: Seed, coherence: xr.DataArray) -> tuple[int, int] | None:
    """Return the seed's pixel. All images of a stack share one."""
    image = {dim: coherence.sizes[dim] for dim in image_dims(coherence)}
    rows, cols = image.values()
    if not isinstance(seed, str):
        BranchCut(seed=seed).check_image((rows, cols))
        return seed
    if seed != "coherent":
        return rows // 2, cols // 2
    mean = coherence.mean([dim for dim in coherence.dims if dim not in image])
    blocks = mean.drop_vars(mean.coords).coarsen(dict.fromkeys(image, _SEED_WINDOW), "pad").sum()
    best = np.unravel_index(
        blocks.transpose(*image).values.argmax(), [blocks.sizes[d] for d in image]
    )
    row, col = np.minimum(np.multiply(best, _SEED_WINDOW) + _SEED_WINDOW // 2, [rows - 1, cols - 1])
    return int(row), int(col)


def _gather(runs: list[xr.Dataset], options: Options, stack: xr.DataArray) -> xr.Dataset:
    """Join the measures of all combinations, given in `itertools.product` order, in one Dataset."""
    dims, shape = (*options, *stack.dims), (*map(len, options.values()), *stack.shape)
    variables = {
        name: (dims, np.reshape([run[name].transpose(*stack.dims) for run in runs], shape), attrs)
        for name, attrs in MEASURES.items()
    }
    labels = {option: list(values) for option, values in options.items()}
    return xr.Dataset(variables, stack.coords).assign_coords(labels)
