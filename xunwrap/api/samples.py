"""Simulated data for examples and tests: an SBAS stack, and one phase for each date."""

from typing import Literal

import numpy as np
import xarray as xr

from xunwrap.simulate.motion import histories
from xunwrap.simulate.scenes import atmosphere, fractal, observed

_WAVELENGTH = 0.05546  # Sentinel-1, in metres
_REVISIT = np.timedelta64(24, "D")
_NLOOKS = 6
_PIXEL = 40.0  # metres
_NEIGHBOURS = 3  # the later dates that each date is paired with


def simulate_stack(
    shape: tuple[int, int] = (256, 320), dates: int = 5, seed: int = 0
) -> xr.Dataset:
    """Simulate an SBAS stack over a subsiding basin, with a masked lake and tropospheric delay.

    Each date is paired with the next three. The pixels are 40 m wide and have 6 looks, at the
    wavelength of Sentinel-1. Coherence decays as 0.85 exp(-Δt / τ) with a pair's time span Δt, and
    the time constant τ varies over the scene.

    Parameters
    ----------
    shape
        Rows and columns.
    dates
        The number of acquisitions, 24 days apart. Two give a single pair.
    seed
        Of the random numbers. The same seed gives the same stack.

    Returns
    -------
    xarray.Dataset
        `interferogram`, `coherence`, `mask` and the noise-free `true_phase` (radians, positive
        away from the satellite), in memory, on a UTM grid.

    Examples
    --------
    >>> import xunwrap
    >>> dict(xunwrap.simulate_stack((40, 60), dates=3).sizes)
    {'pair': 3, 'y': 40, 'x': 60}
    """
    import rioxarray  # noqa: F401

    if dates < 2 or len(shape) != 2 or min(shape) < 1:
        raise ValueError(
            f"dates must be at least 2 and shape at least (1, 1), not {dates} and {shape}"
        )
    rng = np.random.default_rng(seed)
    rows, columns = shape
    y, x = (np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2) / min(shape)
    basin = np.exp(-((x - 0.1) ** 2 + 2 * (y + 0.3 * x) ** 2) / 0.06)
    subsidence = 0.035 * min(*shape, 512) * basin  # radians per revisit
    decorrelation_time = np.exp(1.6 + 0.7 * fractal(rng, shape, 3, 80) + basin)  # in revisits
    land = np.hypot(x + 0.38, y - 0.28) + 0.02 * fractal(rng, shape, 4, 100) > 0.12
    delays = [atmosphere(rng, shape, 0.08) for _ in range(dates)]
    pairs = [(a, b) for a in range(dates) for b in range(a + 1, min(a + 1 + _NEIGHBOURS, dates))]
    scenes = [
        observed(
            rng,
            (b - a) * subsidence + delays[b] - delays[a],
            0.85 * np.exp((a - b) / decorrelation_time),
            _NLOOKS,
            land,
        )
        for a, b in pairs
    ]
    days = (np.datetime64("2024-01-06") + _REVISIT * np.arange(dates)).astype("M8[ns]")
    baselines = rng.normal(0, 50, dates).round()
    first, second = np.transpose(pairs)
    cube = ("pair", "y", "x")
    stack = xr.Dataset(
        {
            "interferogram": (cube, np.stack([scene.interferogram for scene in scenes])),
            "coherence": (cube, np.stack([scene.coherence for scene in scenes])),
            "mask": (cube[1:], land),
            "true_phase": (cube, np.stack([scene.truth for scene in scenes]), {"units": "radian"}),
        },
        {
            "reference_date": ("pair", days[first]),
            "secondary_date": ("pair", days[second]),
            "bperp": ("pair", baselines[second] - baselines[first], {"units": "m"}),
            "y": 2_280_000 - _PIXEL * (np.arange(rows) + 0.5),
            "x": 305_000 + _PIXEL * (np.arange(columns) + 0.5),
        },
        {"wavelength": _WAVELENGTH, "nlooks": _NLOOKS},
    )
    return stack.rio.write_crs("EPSG:32614").rio.write_coordinate_system()


def simulate_dates(
    shape: tuple[int, int] = (128, 128),
    dates: int = 30,
    seed: int = 0,
    *,
    motion: Literal["bowl", "earthquake", "mine", "slide"] = "bowl",
    scatterers: float | None = None,
    noise: float = 0.7,
) -> xr.Dataset:
    """Simulate one wrapped phase for each date, as phase linking or persistent scatterers give it.

    Parameters
    ----------
    shape, dates, seed
        As in `simulate_stack`, but the dates are 12 days apart.
    motion
        An aquifer that sinks and follows the seasons; an earthquake; a trough that travels with a
        mine's face; or a landslide that speeds up.
    scatterers
        The share of the pixels that are points of a list. They stand in clusters and have heights
        of their own, and one in twenty is only noise. By default the result is a full grid, a
        third of which is noise for six weeks each summer.
    noise
        The median, in radians. The default is that of real Sentinel-1 scatterers in Houston.

    Returns
    -------
    xarray.Dataset
        On `time`, and `y` and `x` or `point`: `phase` and the noise-free `true_phase`, in radians
        from the first date, and `is_signal`, which is false where the phase is pure noise.

    Examples
    --------
    >>> import xunwrap
    >>> dict(xunwrap.simulate_dates((40, 60), dates=12).sizes)
    {'time': 12, 'y': 40, 'x': 60}
    """
    import rioxarray  # noqa: F401

    if dates < 2 or len(shape) != 2 or min(shape) < 1 or not 0 < (scatterers or 0.5) < 1:
        raise ValueError(
            "dates must be at least 2, shape at least (1, 1), and scatterers between 0 and 1, "
            f"not {dates}, {shape} and {scatterers}"
        )
    made = histories(motion, shape, dates, scatterers or 1, noise, seed)
    rows, columns = made.pixels.T if scatterers else map(np.arange, shape)
    dims = ("time", "point") if scatterers else ("time", "y", "x")
    cubes = {"phase": made.phase, "true_phase": made.truth, "is_signal": made.is_signal}
    data = xr.Dataset(
        {n: (dims, v.copy() if scatterers else v.reshape(-1, *shape)) for n, v in cubes.items()},
        {
            "time": (np.datetime64("2024-01-06") + made.days).astype("M8[ns]"),
            "bperp": ("time", made.baselines, {"units": "m"}),
            "y": (dims[1], 2_280_000 - _PIXEL * (rows + 0.5)),
            "x": (dims[-1], 305_000 + _PIXEL * (columns + 0.5)),
        },
        {"wavelength": _WAVELENGTH, "slant_range": 850e3, "incidence": 39.0},
    )
    data["phase"].attrs = data["true_phase"].attrs = {"units": "radian"}
    return data.rio.write_crs("EPSG:32614")
