"""The two calls that unwrap."""

from dataclasses import replace
from typing import Literal, Unpack

import xarray as xr

from xunwrap.api.result import choose_filter, choose_looks, run_pipeline
from xunwrap.estimate.frequency import Method
from xunwrap.layers import Layer, LayerNames
from xunwrap.pipeline.geometry import TileSize
from xunwrap.pipeline.settings import Settings
from xunwrap.solvers.least_squares import LeastSquares
from xunwrap.solvers.registry import Fine, choose_solver


def coarse_fine(
    data: xr.Dataset | xr.DataArray,
    *,
    nlooks: float | None = None,
    tile: TileSize = None,
    fine: Fine = "flow",
    filter: Literal["goldstein", "adaptive"] | None = None,
    strength: float | None = None,
    prior: Layer = None,
    extras: bool = False,
    **layers: Unpack[LayerNames],
) -> xr.Dataset:
    """Unwrap one interferogram or a stack, lazily and in tiles. This is the recommended call.

    The input is `interferogram` (complex) or `phase` (radians), with `coherence` (0 to 1) and
    `mask` (true or nonzero where valid) if there are any. NaN, infinity and complex zeros are
    no-data, and the attributes `_FillValue`, `scale_factor`, `add_offset` and `units` are
    followed. The image is `y` and `x`, their usual aliases, or else the last two dimensions; every
    other dimension is a stack.

    Parameters
    ----------
    nlooks
        The effective number of looks. By default the input's attribute `nlooks`, or else it is
        estimated. The default solver measures the noise itself, and does not depend on it.
    tile
        The side of a tile in pixels, or its rows and columns, and so the result's chunks. By
        default 512 x 1024, or 2048 x 2048 for images over 8 megapixels. Memory goes with its area.
    fine
        The solver for each tile: `"flow"`, `"least_squares"`, `"branch_cut"`, `"quality_guided"`,
        `"kalman"`, `"pll"` or `"snaphu"`; one from `xunwrap.solvers` with its options set; or a
        `function(igram, corr, nlooks)` that returns the unwrapped phase.
    filter, strength
        A filter to run before the solver, and its strength from 0 to 1 (default 0.5). The result
        stays congruent with the unfiltered input. The default solver needs none.
    prior
        Unwrapped radians that a DEM, a fault model or GNSS predicts for the input, as a variable's
        name or a DataArray. It is taken out before unwrapping and put back after, which thins
        dense fringes and places islands. Pixels where it has no data get none.
    extras
        Also return `coarse_phase` and `filtered_phase`, both unwrapped, in radians.
    interferogram, phase, coherence, mask
        A variable's name or a DataArray, where the input is called something else. `None` ignores
        the Dataset's own coherence or mask.

    Returns
    -------
    xarray.Dataset
        On the input's dimensions, coordinates and CRS, with its attributes:

        - `unwrapped_phase`: the input phase plus whole cycles, in radians with the input's sign;
          NaN where there is no data.
        - `conncomp`: regions that are consistent within themselves. 1 is the largest, and 0 is
          not to be trusted.
        - `reliability`: the chance that a pixel is on the same cycle as its component.
        - `coherence`: the input's, if it has one.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xunwrap
    >>> ramp = xr.DataArray(np.arange(7.0) * np.ones((4, 1)), dims=("y", "x"))
    >>> out = np.exp(2j * ramp).unwrap.coarse_fine()
    >>> out.unwrapped_phase[0].values.round(2)
    array([ 0.,  2.,  4.,  6.,  8., 10., 12.], dtype=float32)
    """
    looks, smoother = choose_looks(data, nlooks), choose_filter(filter, strength)
    settings = Settings(choose_solver(fine), looks, smoother, extras=extras)
    return run_pipeline(data, layers, settings, tile, "coarse_fine", prior)


def multigrid(
    data: xr.Dataset | xr.DataArray,
    *,
    nlooks: float | None = None,
    tile: TileSize = None,
    fine: Fine = "least_squares",
    gradient: Method | None = None,
    snap: bool = True,
    filter: Literal["goldstein", "adaptive"] | None = None,
    strength: float | None = None,
    prior: Layer = None,
    extras: bool = False,
    **layers: Unpack[LayerNames],
) -> xr.Dataset:
    """Unwrap by weighted least squares, both within tiles and between them, lazily.

    The defaults are robust: the phase is denoised, the weights are revised until the misfit lies
    on lines, and the result is snapped to whole cycles. The textbook forms are options of
    `xunwrap.solvers.LeastSquares`, passed as `fine`.

    Parameters
    ----------
    gradient
        The estimator of the local frequency, a `method` of `local_frequency`:
        `"multiresolution"` (the default), `"maximum_likelihood"` or `"difference"`.
    snap
        Return the input phase plus whole cycles. Otherwise `unwrapped_phase` is the solver's own
        surface, which is smoother and does not wrap back to the input.
    nlooks, tile, fine, filter, strength, prior, extras, interferogram, phase, coherence, mask
        As in `coarse_fine`.

    Returns
    -------
    xarray.Dataset
        `unwrapped_phase` in radians with the input's sign, `conncomp` and `reliability`, as from
        `coarse_fine`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xunwrap
    >>> from xunwrap.solvers import LeastSquares
    >>> ramp = np.exp(2j * xr.DataArray(np.arange(5.0) * np.ones((4, 1)), dims=("y", "x")))
    >>> ramp.unwrap.multigrid().unwrapped_phase[0].diff("x").values.round(2)
    array([2., 2., 2., 2.], dtype=float32)
    >>> textbook = LeastSquares(gradient="difference", integration="dct", denoise=False)
    >>> out = ramp.unwrap.multigrid(fine=textbook, snap=False)
    >>> out.unwrapped_phase[0].diff("x").values.round(2)
    array([2., 2., 2., 2.], dtype=float32)
    """
    solver = choose_solver(fine)
    if gradient is not None:
        if not isinstance(solver, LeastSquares):
            raise ValueError(f"gradient={gradient!r} is for fine='least_squares'; leave one out")
        solver = replace(solver, gradient=gradient)
    textbook = isinstance(solver, LeastSquares) and solver.integration != "reweighted"
    looks, smoother = choose_looks(data, nlooks), choose_filter(filter, strength)
    settings = Settings(
        solver, looks, smoother, "weighted" if textbook else "reweighted", snap, extras
    )
    return run_pipeline(data, layers, settings, tile, "multigrid", prior)
