"""From a co-registered pair of single-look complex images to a flattened interferogram."""

import math
from collections.abc import Hashable
from numbers import Integral, Real

import dask.array as da
import numpy as np
import xarray as xr

from xunwrap.data.decoding import decoded
from xunwrap.data.layers import FLATTENED, Layers, select_layers
from xunwrap.data.schema import image_dims, like
from xunwrap.estimate.frequency import FrequencyEstimator, Method
from xunwrap.slc.products import multilooked_products

_ATTRS = {
    "interferogram": {"long_name": "flattened interferogram", **FLATTENED},
    "coherence": {"long_name": "slope-compensated coherence", "units": "1"},
    "flattening_phase": {"long_name": "phase taken out of the interferogram", "units": "radian"},
}


def form_interferogram(
    data: xr.Dataset,
    *,
    reference: str = "reference",
    secondary: str = "secondary",
    looks: int | tuple[int, int] = 4,
    bandwidth: float | None = 0.85,
    gradient: Method = "multiresolution",
    window: int | None = None,
) -> xr.Dataset:
    """Form a multilooked interferogram that keeps its coherence on steep slopes.

    This is the chain of Davidson and Bamler (1999). A smooth, unwrapped *coarse phase* is estimated
    from the pair itself. Its slope sets a spectral shift filter along range, and it is subtracted
    before multilooking, so that dense fringes neither cancel nor alias. `coarse_fine` and
    `multigrid` unwrap the result and add the coarse phase back.

    Parameters
    ----------
    reference, secondary
        The names of two co-registered complex images. The phase is that of reference times the
        conjugate of secondary. Range runs along `x`, with each spectrum centred on zero, so no
        flat-earth or topographic phase may have been taken out of either image. One reference
        may serve a stack of secondaries. Zero, NaN and a false `mask` are no-data.
    looks
        Pixels to average: a number, or (rows, columns). Left-over rows and columns are dropped.
    bandwidth
        The range bandwidth over the range sampling rate. `None` skips the spectral shift filter.
    gradient, window
        The estimator of the coarse phase's slope: `method` and `window` of `local_frequency`.

    Returns
    -------
    xarray.Dataset
        Lazy `interferogram` (flattened; 0 where there is no data) and `coherence`, with the coarse
        phase in radians as the coordinate `flattening_phase`. With fewer than 16 looks, the
        coherence draws on neighbouring pixels too.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xunwrap
    >>> ground = np.random.default_rng(0).normal(size=(32, 128)).view(complex)
    >>> images = {"reference": ground * np.exp(2j * np.arange(64)), "secondary": ground}
    >>> pair = xr.Dataset({name: (("y", "x"), image) for name, image in images.items()})
    >>> out = pair.unwrap.form_interferogram(looks=4, bandwidth=None).unwrap.multigrid()
    >>> round(float(out.unwrapped_phase.diff("x").mean()), 1)
    8.0
    """
    estimator = FrequencyEstimator(gradient, window)
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < bandwidth <= 1):
        raise ValueError(
            f"bandwidth must be a share of the sampling rate, above 0 and at most 1, not "
            f"{bandwidth!r}; divide the range bandwidth by the range sampling rate"
        )
    layers = _select_pair(data, reference, secondary)
    signal = layers.signal
    factors = _factors(looks, signal)
    inputs = [decoded(data.variables[name]) for name in (reference, secondary)]
    inputs += [] if layers.mask is None else [layers.mask]
    formed = []
    for index in np.ndindex(signal.shape[:-2]):
        place = dict(zip(signal.dims, index))
        pair = [layer.isel(place, missing_dims="ignore").transpose(*factors) for layer in inputs]
        formed.append(multilooked_products(pair, [*factors.values()], bandwidth, estimator))
    grid = _multilooked_grid(signal, factors)
    variables = {
        name: like(grid, da.stack(images).reshape(grid.shape), attrs)
        for (name, attrs), images in zip(_ATTRS.items(), zip(*formed))
    }
    attrs = {**data.attrs, "nlooks": math.prod(factors.values())}
    return xr.Dataset(variables, attrs=attrs).set_coords("flattening_phase").transpose(*layers.dims)


def _select_pair(data: xr.Dataset, reference: str, secondary: str) -> Layers:
    """Check both images, and return the layers of the one that has all the dimensions."""
    if not isinstance(data, xr.Dataset):
        raise TypeError("form_interferogram needs a Dataset that holds both images")
    found = [name for name, layer in data.data_vars.items() if layer.dtype.kind == "c"]
    for role, name in (("reference", reference), ("secondary", secondary)):
        if not isinstance(name, str) or name not in found:
            raise ValueError(f"{role}={name!r} names no complex variable; choose from {found}")
    smaller, larger = sorted((data[secondary], data[reference]), key=np.ndim)
    if not set(image_dims(larger)) <= set(smaller.dims) <= set(larger.dims):
        raise ValueError(
            f"the images have the dimensions {smaller.dims} and {larger.dims}; co-register them"
        )
    return select_layers(data, interferogram=larger, coherence=None)


def _factors(looks: int | tuple[int, int], image: xr.DataArray) -> dict[Hashable, int]:
    """Return the checked looks along each of the two image dimensions, by name."""
    pair = tuple(looks) if isinstance(looks, tuple | list) else (looks, looks)
    shape = image.shape[-2:]
    if len(pair) != 2 or not all(
        isinstance(n, Integral) and 1 <= n <= size for n, size in zip(pair, shape)
    ):
        raise ValueError(
            f"looks must be one or two whole numbers from 1 to the image's size {shape}, "
            f"not {looks!r}"
        )
    return dict(zip(image.dims[-2:], map(int, pair)))


def _multilooked_grid(image: xr.DataArray, factors: dict[Hashable, int]) -> xr.DataArray:
    """Return an empty image on the multilooked grid, with its coordinates and GeoTransform."""
    grid = like(image, da.zeros(image.shape, chunks=-1), {})
    encoding = grid.encoding
    grid = grid.coarsen(factors, boundary="trim").mean()
    grid.encoding = encoding
    rows, cols = factors.values()
    for name, coord in list(grid.coords.items()):
        if "GeoTransform" in coord.attrs:
            terms = np.array(coord.attrs["GeoTransform"].split(), float) * ([1, cols, rows] * 2)
            grid.coords[name] = coord.assign_attrs(GeoTransform=" ".join(map(str, terms))).variable
    return grid
