"""The pipeline with least squares at both scales."""

from dataclasses import replace
from typing import Literal, Unpack

import xarray as xr

from xunwrap.api.result import choose_filter, choose_looks, run_pipeline
from xunwrap.estimate.frequency import Method
from xunwrap.layers import LayerNames
from xunwrap.pipeline.geometry import TileSize
from xunwrap.pipeline.settings import Settings
from xunwrap.solvers.least_squares import LeastSquares
from xunwrap.solvers.registry import Fine, choose_solver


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
    nlooks, tile, fine, filter, strength, extras, interferogram, phase, coherence, mask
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
    settings = Settings(
        solver=solver,
        nlooks=choose_looks(data, nlooks),
        filter=choose_filter(filter, strength),
        coarse="weighted" if textbook else "reweighted",
        snap=snap,
        extras=extras,
    )
    return run_pipeline(data, layers, settings, tile, "multigrid")
