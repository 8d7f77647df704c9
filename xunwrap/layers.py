"""Finding the phase, coherence and mask in what the user passed, and checking them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypedDict, Unpack

import numpy as np
import xarray as xr

from xunwrap.estimate.phasor import check_coherence, plausible_coherence
from xunwrap.schema import image_dims

Layer = str | xr.DataArray | None


class LayerNames(TypedDict, total=False):
    """Keywords that say where the input is. Each takes a variable's name, or a DataArray.

    interferogram
        Complex values. Zero, NaN and infinity are no-data.
    phase
        Radians, in any range, in place of `interferogram`. NaN and infinity are no-data.
    coherence
        From 0 to 1. `None` ignores the Dataset's own.
    mask
        True or nonzero where the data are valid. `None` ignores the Dataset's own.
    """

    interferogram: Layer
    phase: Layer
    coherence: Layer
    mask: Layer


@dataclass(frozen=True)
class Layers:
    """The input, each layer with the dimensions `(*stack, y, x)`.

    `coherence` and `mask` have length 1 along the stack dimensions that they lack.
    """

    signal: xr.DataArray
    coherence: xr.DataArray | None
    mask: xr.DataArray | None
    dims: tuple[Hashable, ...]
    """The user's order of dimensions, which results are transposed back to."""

    def to_dataset(self) -> xr.Dataset:
        """The layers that are present, without the dimensions that were added to them."""
        found = {"signal": self.signal, "coherence": self.coherence, "mask": self.mask}
        variables = {
            name: layer.variable.squeeze(
                [dim for dim, size in layer.sizes.items() if size != self.signal.sizes[dim]]
            )
            for name, layer in found.items()
            if layer is not None
        }
        return xr.Dataset(variables, self.signal.coords)


def select_layers(data: xr.Dataset | xr.DataArray, **names: Unpack[LayerNames]) -> Layers:
    """Pick the layers out of `data` and check them. No lazy pixel is read."""
    if unknown := sorted(set(names) - set(LayerNames.__annotations__)):
        raise TypeError(f"unknown option {unknown[0]!r}; see help() of the method for its options")
    signal = _signal(data, names)
    dims = signal.dims
    signal = signal.transpose(..., *image_dims(signal))
    if 0 in signal.shape:
        raise ValueError(f"the input is empty, with the sizes {dict(signal.sizes)}")
    coherence = _companion(
        data, signal, "coherence", names.get("coherence", _own(data, "coherence"))
    )
    mask = _companion(data, signal, "mask", names.get("mask", _own(data, "mask")))
    if coherence is not None:
        _check_range(signal, coherence, mask)
    return Layers(signal, coherence, mask, dims)


def _own(data: xr.Dataset | xr.DataArray, name: str) -> str | None:
    return (
        name if name in (data.variables if isinstance(data, xr.Dataset) else data.coords) else None
    )


def _look_up(data: xr.Dataset | xr.DataArray, role: str, layer: object) -> xr.DataArray:
    if isinstance(layer, xr.DataArray):
        return layer
    if not isinstance(layer, str):
        raise TypeError(
            f"{role}= takes a variable's name or a DataArray, not {type(layer).__name__}; "
            "for NumPy arrays use xunwrap.unwrap"
        )
    if _own(data, layer) is None:
        found = list(data.data_vars if isinstance(data, xr.Dataset) else data.coords)
        raise ValueError(f"{role}={layer!r} names no variable; choose from {found}")
    return data[layer]


def _signal(data: xr.Dataset | xr.DataArray, names: LayerNames) -> xr.DataArray:
    interferogram, phase = names.get("interferogram"), names.get("phase")
    if interferogram is not None and phase is not None:
        raise ValueError("both interferogram= and phase= were given; keep one")
    if interferogram is None and phase is None:
        if isinstance(data, xr.DataArray):
            return _numeric(data, "the array", "fciu")
        interferogram = _own(data, "interferogram")
        phase = _own(data, "phase") or _own(data, "unwrapped_phase")
    if interferogram is not None:
        signal = _look_up(data, "interferogram", interferogram)
        if signal.dtype.kind != "c":
            raise ValueError(
                f"the interferogram has the type {signal.dtype}, but must be complex; "
                "if it holds radians, name it with phase="
            )
        return signal
    if phase is None:
        raise ValueError(
            f"found no variable 'interferogram' or 'phase' among {list(data)}; "
            "name yours with interferogram= or phase="
        )
    return _numeric(_look_up(data, "phase", phase), "the phase", "fciu")


def _numeric(layer: xr.DataArray, role: str, kinds: str) -> xr.DataArray:
    if layer.dtype.kind not in kinds:
        raise ValueError(f"{role} has the type {layer.dtype}; convert it to floating point")
    return layer


def _companion(
    data: xr.Dataset | xr.DataArray, signal: xr.DataArray, role: str, name: Layer
) -> xr.DataArray | None:
    if name is None:
        return None
    layer = _numeric(_look_up(data, role, name), f"the {role}", "fiub")
    fits = all(signal.sizes.get(dim) == size for dim, size in layer.sizes.items())
    if not fits or not set(signal.dims[-2:]) <= set(layer.dims):
        raise ValueError(
            f"the {role} has the sizes {dict(layer.sizes)}, but the phase {dict(signal.sizes)}; "
            "put both on one grid, for example with rio.reproject_match"
        )
    for dim in layer.dims:
        indexed = dim in layer.indexes and dim in signal.indexes
        if indexed and not layer.indexes[dim].equals(signal.indexes[dim]):
            raise ValueError(
                f"the {role} and the phase have different {dim!r} coordinates; "
                "put both on one grid, for example with rio.reproject_match"
            )
    variable = layer.variable.set_dims({dim: layer.sizes.get(dim, 1) for dim in signal.dims})
    return xr.DataArray(variable, name=role)


def _check_range(signal: xr.DataArray, coherence: xr.DataArray, mask: xr.DataArray | None) -> None:
    """Check coherence that is in memory now. What is in files is checked as each tile is read."""
    layers = [layer for layer in (signal, coherence, mask) if layer is not None]
    held = [_held(layer) for layer in layers]
    if coherence.dtype.kind in "iu" and held[1] is None:
        raise ValueError(
            f"coherence must lie in 0..1, but has the type {coherence.dtype}; "
            "rescale it (bytes by 1/255, percent by 1/100)"
        )
    if None not in held and not all(map(plausible_coherence, held[1] or ())):
        check_coherence(*(layer.compute(scheduler="sync").values for layer in layers))


def _held(layer: xr.DataArray) -> list[np.ndarray] | None:
    """The pieces of a layer that is in memory, whole or merely cut into chunks; else `None`."""
    if layer.chunks is None:
        return [layer.values] if layer.variable._in_memory else None
    graph = layer.data.dask
    steps = {name.split("-")[0] for name in graph.layers}
    if not steps <= {"xarray", "array", "transpose", "getitem", "broadcast_to"}:
        return None
    roots = [graph.layers[name] for name, needs in graph.dependencies.items() if not needs]
    if not all(root.is_materialized() for root in roots):
        return None
    pieces = [getattr(piece, "value", piece) for root in roots for piece in root.values()]
    return pieces if all(isinstance(piece, np.ndarray) for piece in pieces) else None
