"""`report`: a table of quality statistics for each pair of an unwrapped stack."""

import pandas as pd
import xarray as xr

from xunwrap.stack.statistics import pair_statistics


def report(data: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """Measure each pair of an unwrapped stack, and give a verdict on it.

    The stack is read once, block by block; a lazy result is computed, so store it first. It may
    come from any unwrapper. A statistic is NaN if the layer or the loop that it needs is missing.
    A stack on `time` gets a row for each date, and a list of points has no cuts.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, in the stack's order, under a name such as `20240106_20240130`:

        - `verdict`: `"good"`, `"doubtful"`, `"bad"`, or `"unchecked"` for a pair with neither
          connected components nor loops. `reason` says why in words.
        - `days`: the time span.
        - `valid`: the fraction of the image that has data and is not masked.
        - `labelled`: the fraction of those pixels that lies in a connected component.
        - `reliability`, `coherence`: the means over the valid pixels.
        - `components`: the number of connected components.
        - `loops`: the number of triplets and longer loops that the pair lies in.
        - `closure_errors`: the fraction of its labelled pixels at which the closure phase shows
          an unwrapping error in this pair.
        - `agreement`: |mean of exp(i misfit)|, where the misfit is the pair's phase minus that
          fitted to the network. It is 1 for a perfect fit, and near 0 for noise. This and
          `closure_errors` come from a sample of a few thousand pixels.
        - `cut_length`: in pixels, of the cuts through coherent ground, as along a fault. A cut is a
          thin line across which the phase steps by over half a cycle.
        - `longest_cut`: the length of the longest, over the image's shorter side (at least 128).
        - `closure_errors_before`, `closure_errors_after`: the counts of `close_loops`, if it ran.

    Examples
    --------
    >>> import xunwrap
    >>> out = xunwrap.simulate_stack(shape=(64, 64), dates=3).unwrap.coarse_fine()
    >>> out.unwrap.report().verdict.to_dict()
    {'20240106_20240130': 'good', '20240106_20240223': 'good', '20240130_20240223': 'good'}
    """
    return pair_statistics(data)
