"""Small unwrapped stacks whose loops close exactly."""

import numpy as np
import xarray as xr

TAU = 2 * np.pi
CUBE = ("pair", "y", "x")
TRIANGLE = [(0, 1), (1, 2), (0, 2)]


def neighbours(dates, reach):
    """The pairs of each date with the next `reach` dates."""
    return [(a, b) for a in range(dates) for b in range(a + 1, min(a + 1 + reach, dates))]


def clean_stack(pairs=None, shape=(24, 30), seed=0, constants=True):
    """Tilted planes, one per date. A date's number is its count of 12 days from the first."""
    rng = np.random.default_rng(seed)
    first, second = np.transpose(pairs or neighbours(7, 3))
    slopes = rng.uniform(-0.4, 0.4, (max(*first, *second) + 1, 2))
    dates = np.tensordot(slopes, np.indices(shape), 1)
    phase = dates[second] - dates[first] + constants * rng.uniform(-30, 30, (first.size, 1, 1))
    start = np.datetime64("2024-01-01", "ns")
    coords = {
        "reference_date": ("pair", start + first * np.timedelta64(12, "D")),
        "secondary_date": ("pair", start + second * np.timedelta64(12, "D")),
    }
    return xr.Dataset({"unwrapped_phase": (CUBE, phase.astype("f4"))}, coords)


def spoiled(stack, *errors):
    """A copy with an unwrapping error added for each (pair, window, cycles)."""
    stack = stack.copy(deep=True)
    for pair, window, cycles in errors:
        stack["unwrapped_phase"].values[pair][window] += TAU * cycles
    return stack


def with_layer(stack, name, value, *patches):
    """`stack` with a layer that is `value` but for each (pair, window, other value)."""
    layer = np.full(stack["unwrapped_phase"].shape, value)
    for pair, window, other in patches:
        layer[pair][window] = other
    return stack.assign({name: (CUBE, layer)})


def cycles_off(result, truth):
    """Each pixel's cycles from the truth, less its pair's median.

    It is 0 where the truth has no data, and NaN, which counts as wrong, where only the result has
    none.
    """
    found, expected = result["unwrapped_phase"], truth["unwrapped_phase"]
    cycles = np.ma.masked_invalid((found - expected).values / TAU)
    off = np.rint(cycles - np.ma.median(cycles, axis=(1, 2), keepdims=True)).filled(0)
    return np.where((~np.isfinite(found) & np.isfinite(expected)).values, np.nan, off)
