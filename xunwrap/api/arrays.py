"""Unwrapping plain NumPy arrays."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xunwrap.api.unwrapping import coarse_fine


def unwrap(
    igram: ArrayLike,
    corr: ArrayLike | None = None,
    nlooks: float | None = None,
    *,
    mask: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Unwrap an interferogram in memory, as `Dataset.unwrap.coarse_fine` does by default.

    Parameters
    ----------
    igram
        The complex interferogram, or wrapped phase in radians, as (..., rows, columns).
        NaN, infinity, complex zeros and the masked entries of a masked array are no-data.
    corr
        Coherence from 0 to 1, of the shape of `igram` or of one of its images.
    nlooks
        The effective number of looks. It is accepted as in SNAPHU's call, but does not change the
        result: the default solver estimates the noise from the phase.
    mask
        True or nonzero where the data are valid, of the shape of `igram` or of one of its images.

    Returns
    -------
    unw : numpy.ndarray
        float32 radians: the input phase plus whole cycles, and NaN where there is no data.
    conncomp : numpy.ndarray
        uint32 connected components: regions judged free of unwrapping errors within themselves.
        1 is the largest. 0 marks unlabelled pixels, which are in none and are not to be trusted.

    Examples
    --------
    >>> import numpy as np, xunwrap
    >>> unw, conncomp = xunwrap.unwrap(np.exp(2j * np.arange(5.0)) * np.ones((3, 1)))
    >>> unw[0].round(2), conncomp[0]
    (array([0., 2., 4., 6., 8.], dtype=float32), array([1, 1, 1, 1, 1], dtype=uint32))
    """
    given = {
        "igram": igram,
        "corr": corr,
        "mask": np.ma.filled(mask, 0) if mask is not None else None,
    }
    layers = {
        name: _as_data_array(name, array) for name, array in given.items() if array is not None
    }
    result = coarse_fine(
        layers["igram"], nlooks=nlooks, coherence=layers.get("corr"), mask=layers.get("mask")
    )
    result = result[["unwrapped_phase", "conncomp"]].compute()
    return result["unwrapped_phase"].values, result["conncomp"].values


def _as_data_array(name: str, values: ArrayLike) -> xr.DataArray:
    array = np.asanyarray(values)
    if array.ndim < 2:
        raise ValueError(f"{name} must be an image or a stack, but has the shape {array.shape}")
    stack = [f"axis{axis}" for axis in range(-array.ndim, -2)]
    return xr.DataArray(array, dims=(*stack, "y", "x"), name=name)
