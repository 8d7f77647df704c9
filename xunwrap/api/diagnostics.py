"""Lazy diagnostics of wrapped phase: residues, coherence and local fringe frequency."""

from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr

from xunwrap.data.layers import Block, LayerNames, select_layers
from xunwrap.estimate.coherence import phase_coherence
from xunwrap.estimate.frequency import FrequencyEstimator, Method
from xunwrap.estimate.residues import edge_ends
from xunwrap.estimate.residues import residues as loop_charges
from xunwrap.kernels.windows import check_window


def residues(data: xr.Dataset | xr.DataArray, **layers: Unpack[LayerNames]) -> xr.DataArray:
    """Find the residues: loops of 2 x 2 pixels whose wrapped phase differences do not sum to 0.

    Where there are residues, the unwrapped phase depends on the path of integration.

    Parameters
    ----------
    **layers
        `interferogram`, `phase`, `coherence` and `mask` name the input's variables.

    Returns
    -------
    xarray.DataArray
        Lazy int8 charges in cycles, each at its loop's first row and column. The loop runs to
        the next column, then the next row, and back. The last row and column hold 0, and so do
        loops that touch no-data.

    Examples
    --------
    >>> import xarray as xr, xunwrap
    >>> vortex = xr.DataArray([[0.0, 1.5], [4.7, 3.1]], dims=("y", "x"))
    >>> vortex.unwrap.residues().values
    array([[1, 0],
           [0, 0]], dtype=int8)
    """
    found = select_layers(data, **layers)
    charges = found.map(_residues, 1, np.int8)
    return found.labelled(charges, long_name="residue charge", units="1").rename("residues")


def coherence(
    data: xr.Dataset | xr.DataArray,
    *,
    window: int = 5,
    compensate: bool = True,
    **layers: Unpack[LayerNames],
) -> xr.DataArray:
    """Estimate coherence from the interferogram z alone, as |Σ z| / Σ |z| over a window.

    This measures how well a pixel's phase agrees with its neighbours'. It is higher than the
    coherence of the two SLCs, which needs their powers (see `form_interferogram`): a little higher
    for single-look data, and much higher after multilooking. Pure noise gives about `1 / window`.

    Parameters
    ----------
    window
        The window's side in pixels: odd, from 3 to 65.
    compensate
        Remove the local phase ramp first, so that dense fringes are not mistaken for noise.
    **layers
        `interferogram`, `phase`, `coherence` and `mask` name the input's variables. A coherence
        that is already there only marks no-data.

    Returns
    -------
    xarray.DataArray
        Lazy float32 from 0 to 1; NaN where there is no data.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xunwrap
    >>> ramp = xr.DataArray(np.tile(1.0 * np.arange(9), (9, 1)), dims=("y", "x"))
    >>> round(float(ramp.unwrap.coherence()[4, 4]), 2)
    1.0
    >>> round(float(ramp.unwrap.coherence(compensate=False)[4, 4]), 2)
    0.25
    """
    check_window(window)
    found = select_layers(data, **layers)
    values = found.map(partial(_coherence, window, compensate), 2 * window, np.float32)
    return found.labelled(values, long_name="phase coherence", units="1").rename("coherence")


def local_frequency(
    data: xr.Dataset | xr.DataArray,
    *,
    method: Method = "multiresolution",
    window: int | None = None,
    **layers: Unpack[LayerNames],
) -> xr.Dataset:
    """Estimate the local fringe frequency: the gradient of the unwrapped phase.

    Parameters
    ----------
    method
        - `"difference"`: the wrapped difference of neighbours, which noise biases towards zero.
        - `"maximum_likelihood"`: the peak of a window's periodogram. It is the most precise on
          uniform slopes below π per pixel.
        - `"multiresolution"`: the mean difference over a large window, refined in ever smaller
          ones down to 3 x 3 pixels. It follows aliased slopes, above π per pixel, on patches
          narrower than half the large window.
    window
        The side of the (largest) window in pixels: odd, from 3 to 65. The default is 7 for
        maximum likelihood and 31 for multiresolution. `"difference"` takes none.
    **layers
        `interferogram`, `phase`, `coherence` and `mask` name the input's variables.

    Returns
    -------
    xarray.Dataset
        Lazy float32 `frequency_y` and `frequency_x`: the radians by which the phase rises from a
        pixel to the next row and to the next column. NaN where either of the two has no data,
        and so in the last row and the last column respectively.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xunwrap
    >>> y, x = np.mgrid[:20, :20]
    >>> ramp = xr.DataArray(np.exp(1j * (0.5 * y - 2 * x)), dims=("y", "x"))
    >>> frequency = ramp.unwrap.local_frequency(method="maximum_likelihood")
    >>> [round(float(along[10, 10]), 2) for along in frequency.values()]
    [0.5, -2.0]
    """
    estimator = FrequencyEstimator(method, window)
    found = select_layers(data, **layers)
    both = found.map(partial(_frequency, estimator), estimator.halo, np.float32, bands=2)
    variables = {
        f"frequency_{axis}": found.labelled(band, long_name=f"phase step {to}", units="radian")
        for axis, to, band in zip("yx", ("to the next row", "to the next column"), both)
    }
    return xr.Dataset(variables, attrs={"method": method, "window": estimator.size})


def _residues(block: Block) -> np.ndarray:
    return np.pad(loop_charges(block.interferogram), (0, 1))


def _coherence(window: int, compensate: bool, block: Block) -> np.ndarray:
    values = phase_coherence(block.interferogram, window, compensate)
    return np.where(block.interferogram != 0, values, np.nan)


def _frequency(estimator: FrequencyEstimator, block: Block) -> np.ndarray:
    dy, dx = estimator.estimate(block.interferogram, block.origin)
    has_dy, has_dx = (start & end for start, end in edge_ends(block.interferogram != 0))
    both = np.full((2, *block.interferogram.shape), np.nan, np.float32)
    both[0, :-1], both[1, :, :-1] = np.where(has_dy, dy, np.nan), np.where(has_dx, dx, np.nan)
    return both
