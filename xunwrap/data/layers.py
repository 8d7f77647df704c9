"""Selecting and checking the phase, coherence and mask in the user's Dataset or DataArray.

A layer is one of these images, or a stack of them. The signal is the layer to process: a complex
interferogram, or a phase in radians.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypedDict, Unpack

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from xunwrap.data.decoding import decoded
from xunwrap.data.schema import ground_dims, has, image_dims, like
from xunwrap.estimate.phasor import check_coherence, plausible_coherence, to_interferogram
from xunwrap.plan.lazy import loaded_pieces
from xunwrap.plan.mapping import map_arrays

Layer = str | xr.DataArray | None

FLATTENED = {"flattened_by": "flattening_phase"}
"""Attribute of a signal from which `flattening_phase` was subtracted, and is to be added back.

A signal that is named "interferogram" is taken as flattened without it.
"""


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


class Block(NamedTuple):
    """A window of one image, with the overlap (halo) around it, cut off at the image's border."""

    interferogram: np.ndarray
    """(rows, columns) complex64, C-ordered; 0 where there is no data."""
    origin: tuple[int, int]
    """The image's row and column of this block's first pixel."""


@dataclass(frozen=True)
class Layers:
    """The decoded input. The signal is `(*stack, y, x)`, and the rest may lack stack dimensions."""

    signal: xr.DataArray
    coherence: xr.Variable | None
    mask: xr.Variable | None
    flattening: xr.Variable | None
    """The phase in radians that `form_interferogram` subtracted from this signal."""
    dims: tuple[Hashable, ...]
    """The user's order of dimensions."""
    flattening_is_coord: bool = False
    """Whether the flattening phase came as a coordinate. Release 0.1 stored it as a variable."""
    prior: xr.Variable | None = None
    """The user's model of the unwrapped phase, in radians. Only unwrapping uses it."""
    fault_trace: xr.Variable | None = None
    """Nonzero on lines across which the phase may jump. Only unwrapping uses it."""

    @property
    def variables(self) -> dict[str, xr.Variable]:
        """The signal, and whichever of coherence, mask, prior and fault trace are present."""
        found = {"signal": self.signal.variable, "coherence": self.coherence, "mask": self.mask}
        found |= {"prior": self.prior, "fault_trace": self.fault_trace}
        return {name: layer for name, layer in found.items() if layer is not None}

    def map(
        self,
        function: Callable[[Block], np.ndarray],
        halo: int,
        dtype: DTypeLike,
        bands: int | None = None,
    ) -> da.Array:
        """Apply `function` lazily to blocks that overlap by `halo` pixels.

        `function` returns one image of the block's shape, or `bands` of them.
        """
        arrays = [self.signal, self.coherence, self.mask]
        return map_arrays(partial(_on_block, function), arrays, halo, dtype, bands=bands)

    def labelled(self, values: Any, **attrs: Any) -> xr.DataArray:
        """Return `values`, of the signal's shape, on its coordinates and in the user's
        dimension order.
        """
        return like(self.signal, values, attrs).transpose(*self.dims)

    def as_signal(self, values: Any, **attrs: Any) -> xr.DataArray:
        """Do as `labelled` does for a new version of the signal, which keeps its
        flattening phase.
        """
        if self.flattening is None:
            return self.labelled(values, **attrs)
        signal = self.labelled(values, **attrs, **FLATTENED)
        return (
            signal.assign_coords(flattening_phase=self.flattening)
            if self.flattening_is_coord
            else signal
        )


def _on_block(
    function: Callable[[Block], np.ndarray], origin: tuple[int, int], *layers: Any
) -> np.ndarray:
    return function(Block(to_interferogram(*layers), origin))


def select_layers(
    data: xr.Dataset | xr.DataArray, or_points: bool = False, /, **names: Unpack[LayerNames]
) -> Layers:
    """Pick the layers out of `data` and check them. No lazy pixel is read.

    A list of points is refused, unless `or_points` is set.
    """
    if unknown := sorted(set(names) - set(LayerNames.__annotations__)):
        raise TypeError(f"unknown option {unknown[0]!r}; see help() of the method for its options")
    given = _signal(data, names)
    if 0 in given.shape:
        raise ValueError(f"the input is empty, with the sizes {dict(given.sizes)}")
    signal = given.drop_vars("flattening_phase", errors="ignore")
    signal = signal.transpose(..., *(ground_dims if or_points else image_dims)(signal))
    signal = xr.DataArray(decoded(signal.variable, phase=True), signal.coords, name=signal.name)
    signal.encoding = given.encoding
    coherence, mask = (
        _companion(data, signal, role, names.get(role, _name_if_present(data, role)))  # type: ignore[arg-type]
        for role in ("coherence", "mask")
    )
    flattening = None
    if given.name == "interferogram" or "flattened_by" in given.attrs:
        holder = given if has(given, "flattening_phase") else data
        flattening = _companion(
            holder, signal, "flattening phase", _name_if_present(holder, "flattening_phase")
        )
    layers = Layers(signal, coherence, mask, flattening, given.dims, has(given, "flattening_phase"))
    check_loaded_coherence(layers.variables, signal.dims)
    return layers


def with_prior_and_trace(layers: Layers, data: xr.Dataset | xr.DataArray, prior: Layer) -> Layers:
    """Add the `prior` and the data's `fault_trace`, which are checked like the other layers."""
    trace = _companion(data, layers.signal, "fault trace", _name_if_present(data, "fault_trace"))
    expected = _companion(data, layers.signal, "prior", prior, phase=True)
    return replace(layers, prior=expected, fault_trace=trace)


def _name_if_present(data: xr.Dataset | xr.DataArray, name: str) -> str | None:
    """Return `name`, if `data` has such a variable or coordinate."""
    return name if has(data, name) else None


def _look_up(data: xr.Dataset | xr.DataArray, role: str, layer: object) -> xr.DataArray:
    if isinstance(layer, xr.DataArray):
        return layer
    if not isinstance(layer, str):
        raise TypeError(
            f"{role}= takes a variable's name or a DataArray, not {type(layer).__name__}; "
            "for NumPy arrays use xunwrap.unwrap"
        )
    if _name_if_present(data, layer) is None:
        found = list(data.data_vars if isinstance(data, xr.Dataset) else data.coords)
        raise ValueError(f"{role}={layer!r} names no variable; choose from {found}")
    return data[layer]


def _signal(data: xr.Dataset | xr.DataArray, names: LayerNames) -> xr.DataArray:
    """Return the layer that `names` gives, else the first of interferogram, phase and
    unwrapped_phase.
    """
    interferogram, phase = names.get("interferogram"), names.get("phase")
    if interferogram is not None and phase is not None:
        raise ValueError("both interferogram= and phase= were given; keep one")
    if interferogram is None and phase is None:
        if isinstance(data, xr.DataArray):
            return _numeric(data, "the array", "fciu")
        interferogram = _name_if_present(data, "interferogram")
        phase = _name_if_present(data, "phase") or _name_if_present(data, "unwrapped_phase")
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
    data: xr.Dataset | xr.DataArray,
    signal: xr.DataArray,
    role: str,
    name: Layer,
    phase: bool = False,
) -> xr.Variable | None:
    """Return the decoded layer `name`, checked to be on the signal's grid.

    Errors call it `role`.
    """
    if name is None:
        return None
    layer = _numeric(_look_up(data, role, name), f"the {role}", "fiub")
    return decoded(on_grid_of(signal, layer, role), phase=phase)


def on_grid_of(signal: xr.DataArray, layer: xr.DataArray, role: str) -> xr.Variable:
    """Return the layer's variable, if it has the signal's image and no other dimension."""
    fits = all(signal.sizes.get(dim) == size for dim, size in layer.sizes.items())
    if not fits or not set(ground_dims(signal)) <= set(layer.dims):
        raise ValueError(
            f"the {role} has the sizes {dict(layer.sizes)}, but the phase {dict(signal.sizes)}; "
            "put both on one grid, for example with rio.reproject_match"
        )
    for dim in layer.dims:
        indexed = dim in layer.indexes and dim in signal.indexes
        if indexed and not _are_alike(layer[dim].values, signal[dim].values):
            raise ValueError(
                f"the {role} and the phase have different {dim!r} coordinates; "
                "put both on one grid, for example with rio.reproject_match"
            )
    return layer.variable


def _are_alike(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Tell whether two axes of one length agree, if they are numbers to a hundredth of a pixel."""
    if ours.dtype.kind != "f" or theirs.dtype.kind not in "fiu" or ours.size < 2:
        return bool(pd.Index(ours).equals(pd.Index(theirs)))
    return bool(np.abs(ours - theirs).max() <= 0.01 * np.abs(np.diff(theirs)).min())


def check_loaded_coherence(layers: Mapping[str, xr.Variable], dims: Sequence[Hashable]) -> None:
    """Raise if coherence that is in memory lies outside 0..1 at a valid pixel.

    Lazy coherence has only its type checked here. Its values are checked as each block is read.
    """
    if "coherence" not in layers:
        return
    coherence, loaded = layers["coherence"], {k: loaded_pieces(v) for k, v in layers.items()}
    if coherence.dtype.kind in "iu" and loaded["coherence"] is None:
        raise ValueError(
            f"coherence must lie in 0..1, but has the type {coherence.dtype}; "
            "rescale it (bytes by 1/255, percent by 1/100)"
        )
    if None not in loaded.values() and not all(map(plausible_coherence, loaded["coherence"] or ())):
        whole = (layer.compute(scheduler="sync").set_dims(dims) for layer in layers.values())
        check_coherence(*(layer.values for layer in whole))
