"""The two unwrapping functions, `coarse_fine` and `multigrid`."""

from dataclasses import replace
from typing import Literal, Unpack

import xarray as xr

from xunwrap.api.result import choose_filter, choose_looks, run_pipeline
from xunwrap.data.layers import Layer, LayerNames
from xunwrap.estimate.frequency import Method
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.tiling import TileSize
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

    Overlapping tiles are denoised and unwrapped, by default with minimum-cost flow (MCF). An MCF
    solve on a coarse grid of the whole image then makes the tiles agree. Nothing is computed until
    the result is read or stored; `to_zarr` stores it, and can resume an interrupted run.

    The input is `interferogram` (complex) or `phase` (radians), with `coherence` (0 to 1) and
    `mask` (true or nonzero where valid) if there are any. NaN, infinity and complex zeros are
    no-data, and the attributes `_FillValue`, `scale_factor`, `add_offset` and `units` are
    applied. The image's dimensions are `y` and `x`, their usual aliases, or else the last two.
    Images along any other dimension are unwrapped independently. A variable `fault_trace`, if there
    is one, is true along lines where the phase may jump.

    Parameters
    ----------
    nlooks
        The effective number of looks. By default the input's attribute `nlooks`, or else it is
        estimated. Only `"kalman"`, `"pll"`, `"snaphu"` and your own function use it.
    tile
        The side of a tile in pixels, or its rows and columns, and so the result's chunks. By
        default 512 x 1024, or 1024 x 1024 for images over 8 megapixels. Memory grows with the area.
    fine
        The solver for each tile: `"flow"` (MCF), `"least_squares"`, `"branch_cut"`,
        `"quality_guided"`, `"kalman"`, `"pll"` (phase-locked loop) or `"snaphu"`; one from
        `xunwrap.solvers` with its options set; or a `function(igram, corr, nlooks)` that returns
        the unwrapped phase.
    filter, strength
        A filter to run before the solver, and its strength from 0 to 1 (default 0.5). The result
        still differs from the unfiltered phase by whole cycles only. The default solver needs none.
    prior
        The unwrapped phase in radians that a DEM, a fault model or GNSS predicts, as a variable's
        name or a DataArray. It is subtracted before unwrapping and added back afterwards, which
        lowers the fringe rate and helps to put islands on the right cycle. Where it has no data,
        the result has none.
    extras
        Also return `coarse_phase`, the coarse grid's solution interpolated to every pixel, and
        `filtered_phase`, the solver's denoised phase. Both are unwrapped, in radians.
        And `cuts`: 1 beside a cut, across which the solver added whole cycles, and 2 where the
        labels were parted along a fault or a weak link.
    interferogram, phase, coherence, mask
        A variable's name or a DataArray, where the input is called something else. `None` ignores
        the Dataset's own coherence or mask.

    Returns
    -------
    xarray.Dataset
        On the input's dimensions, coordinates and CRS, with its attributes:

        - `unwrapped_phase` (float32): the input phase plus whole cycles of 2π, in radians with the
          input's sign; NaN where there is no data.
        - `conncomp` (uint32): the connected components, regions judged free of unwrapping errors
          within themselves. Two components may be off from each other by whole cycles. 1 is the
          largest. A pixel is *labelled* if it is in one; 0 is unlabelled, and not to be trusted.
        - `reliability` (float32, 0 to 1): the estimated probability that a pixel has no unwrapping
          error relative to its component. It is calibrated on simulated scenes.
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

    The phase is fitted to its estimated gradient with a multigrid solver. The defaults are robust:
    the phase is denoised first, and iteratively reweighted least squares confines the misfit to
    lines, where plain least squares would spread it over the image. The textbook forms are options
    of `xunwrap.solvers.LeastSquares`, passed as `fine`.

    Parameters
    ----------
    gradient
        The estimator of the local frequency, a `method` of `local_frequency`:
        `"multiresolution"` (the default), `"maximum_likelihood"` or `"difference"`.
    snap
        Make the result congruent: the input phase plus whole cycles. Otherwise `unwrapped_phase`
        is the least-squares surface, which is smoother and does not wrap back to the input.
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
