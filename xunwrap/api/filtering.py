"""The interferogram filters, run lazily over images and stacks."""

from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr

from xunwrap.data.layers import Block, LayerNames, Layers, select_layers
from xunwrap.estimate.filters import FILTERS, Filter


def goldstein_filter(
    data: xr.Dataset | xr.DataArray, *, strength: float = 0.5, **layers: Unpack[LayerNames]
) -> xr.DataArray:
    """Filter the phase by the Goldstein-Werner power-spectrum filter, lazily.

    To filter only for the sake of unwrapping, pass `filter="goldstein"` to the unwrapping call:
    its result then differs from the unfiltered phase by whole cycles only.

    Parameters
    ----------
    strength
        The exponent α, from 0 (no change) to 1. The spectrum of each patch of 32 x 32 pixels is
        multiplied by its smoothed magnitude to the power α.
    **layers
        Other names for `interferogram`, `phase`, `coherence` and `mask`.

    Returns
    -------
    xarray.DataArray
        A complex64 interferogram with the input's amplitude, and 0 where there is no data.

    Examples
    --------
    >>> import xunwrap
    >>> ds = xunwrap.simulate_stack(shape=(64, 64))
    >>> ds["interferogram"] = ds.unwrap.goldstein_filter(strength=0.8)
    """
    return filter_layers(select_layers(data, **layers), "goldstein", strength)


def adaptive_filter(
    data: xr.Dataset | xr.DataArray, *, strength: float = 0.5, **layers: Unpack[LayerNames]
) -> xr.DataArray:
    """Smooth the phase with a Gaussian window after removing the local phase ramp, lazily.

    To filter only for the sake of unwrapping, pass `filter="adaptive"` to the unwrapping call:
    its result then differs from the unfiltered phase by whole cycles only.

    Parameters
    ----------
    strength
        From 0 (no change) to 1. The window's standard deviation is 2.5 pixels times this.
    **layers
        Other names for `interferogram`, `phase`, `coherence` and `mask`.

    Returns
    -------
    xarray.DataArray
        A complex64 interferogram with the input's amplitude, and 0 where there is no data.

    Examples
    --------
    >>> import xunwrap
    >>> ds = xunwrap.simulate_stack(shape=(64, 64))
    >>> ds["interferogram"] = ds.unwrap.adaptive_filter(strength=0.8)
    """
    return filter_layers(select_layers(data, **layers), "adaptive", strength)


def filter_layers(layers: Layers, name: str, strength: float) -> xr.DataArray:
    """Return the interferogram after the filter of this name, in the order of the user's
    dimensions.
    """
    smoother = FILTERS[name](strength)
    values = layers.map(partial(_on_block, smoother), smoother.halo, np.complex64)
    attrs = {"long_name": "filtered interferogram", "filter": name, "strength": float(strength)}
    return layers.as_signal(values, **attrs).rename("interferogram")


def _on_block(smoother: Filter, block: Block) -> np.ndarray:
    return smoother.apply(block.interferogram, block.origin)
