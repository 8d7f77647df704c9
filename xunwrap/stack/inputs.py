"""Validation of an unwrapped stack."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xunwrap.data.decoding import decoded, decoded_layers
from xunwrap.data.layers import check_loaded_coherence
from xunwrap.data.schema import TRACK, ground_dims, image_dims, point_dim
from xunwrap.stack.network import Network

_LAYERS = ("unwrapped_phase", "reliability", "conncomp", "coherence", "mask")
_APART = 240
"""Seconds of the time of day. Neighbouring tracks of Sentinel-1 pass 500 s apart, and the frames of
one track 25 s."""


def as_stack(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return a Dataset with decoded layers. A DataArray is taken as its unwrapped phase."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="unwrapped_phase")
    return decoded_layers(data)


def stack_layers(stack: xr.Dataset) -> tuple[Network, tuple[Hashable, ...], dict[str, xr.Variable]]:
    """Return the network, the dimensions as (pair, y, x), and the layers that are present.

    A layer other than the phase may lack the dimension of pairs. No lazy pixel is read.
    """
    if point_dim(phase := unwrapped_phase_of(stack)) is not None:
        image_dims(phase)  # It raises, and says why.
    network = Network.of(stack)
    return network, *pair_layers(stack, network.dim)


def unwrapped_phase_of(stack: xr.Dataset) -> xr.DataArray:
    """Return the variable `unwrapped_phase`, or raise an error that says how to get one."""
    if "unwrapped_phase" not in stack:
        raise ValueError(
            f"found no variable 'unwrapped_phase' among {list(stack)}; unwrap the stack first "
            "with unwrap.coarse_fine(), or rename your unwrapped variable"
        )
    return stack["unwrapped_phase"]


def pair_layers(
    stack: xr.Dataset, pair: Hashable
) -> tuple[tuple[Hashable, ...], dict[str, xr.Variable]]:
    """Return the dimensions and layers as in `stack_layers`, for a stack that need not
    have dates.
    """
    phase = unwrapped_phase_of(stack)
    if phase.ndim != 2 + (point_dim(phase) is None) or pair not in phase.dims or 0 in phase.shape:
        raise ValueError(
            f"the phase has the sizes {dict(phase.sizes)}, but a stack has only {pair!r} and two "
            "image dimensions, or one of points, none of them empty; select one of any other "
            "with isel"
        )
    dims = (pair, *ground_dims(phase.isel({pair: 0})))
    layers = {
        name: decoded(stack.variables[name], phase=name == "unwrapped_phase")
        for name in _LAYERS
        if name in stack.variables
    }
    if layers["unwrapped_phase"].dtype.kind != "f":
        raise ValueError(f"the phase has the type {phase.dtype}; give unwrapped radians as floats")
    for name, layer in layers.items():
        if set(layer.dims) not in (set(dims), set(dims[1:])) or layer.dtype.kind not in "fiub":
            raise ValueError(
                f"{name} is {layer.dtype} on {layer.dims}, but must be real numbers on {dims} or "
                f"{dims[1:]}; correct it, or leave it out with drop_vars({name!r})"
            )
    names = [name for name in ("unwrapped_phase", "coherence", "mask") if name in layers]
    check_loaded_coherence({name: layers[name] for name in names}, dims)
    return dims, layers


def check_one_track(stack: xr.Dataset, network: Network) -> None:
    """Raise if the pairs look at the ground from different sides, or at different angles."""
    known = {name: stack[name].values for name in TRACK if name in stack.variables}
    directions = sorted({str(name) for name in np.ravel(known.get("orbit_direction", [])) if name})
    cause = " and ".join(directions) if len(directions) > 1 else ""
    seconds = np.broadcast_to(known.get("center_time", np.nan), network.first.shape)
    # An aircraft repeats one track at any time of day, but then its pairs connect those times.
    pieces = network.pieces[network.first][np.isfinite(seconds)]
    times = [np.median(seconds[np.isfinite(seconds)][pieces == k]) for k in np.unique(pieces)]
    if not cause and any(_APART < (time - times[0]) % 86_400 < 86_400 - _APART for time in times):
        cause = " and ".join(
            f"{t // 3600:02.0f}:{t // 60 % 60:02.0f} UTC" for t in sorted({*times})
        )
    if cause:
        raise ValueError(
            f"the pairs come from different tracks ({cause}), which see other parts of the motion; "
            "make a time series of each track, as with select="
        )
