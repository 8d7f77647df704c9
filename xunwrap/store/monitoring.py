"""Appending to a result that needs all pairs at once, such as a closed stack or a time series.

The unwrapped pairs are kept in the work area, and the result is made anew from them. A small file
beside them holds the result's reference point, and a sample that shows how far its values move.
"""

import io
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from xunwrap.data.places import locate
from xunwrap.data.schema import as_dataset, ground_dims, main_image
from xunwrap.fingerprint import fingerprint
from xunwrap.plan.calls import Call
from xunwrap.plan.lazy import call_of, output_of, outputs_within, selected
from xunwrap.plan.parts import labels_of
from xunwrap.plan.runner import loaded
from xunwrap.store.commit.target import Target
from xunwrap.store.commit.work import LAST_RESULT

Point = Mapping[str, float] | xr.DataArray
"""A reference: its pixel's coordinates, or an area."""
_SAMPLED = ("velocity", "displacement", "unwrapped_phase")
_SAMPLE_SIDE = 64
"""The most pixels along each side of the sample. A judgement: enough for a 95th percentile."""


class Then(NamedTuple):
    """What is done to the kept pairs, such as loop closure."""

    apply: Callable[[xr.Dataset, Point | None], xr.Dataset]
    """The point is the reference of the earlier result, if that is to be kept."""
    sketch: Callable[[xr.Dataset], xr.Dataset]
    """The same as far as it goes without reading a pixel."""
    options: str
    """By these an earlier run is recognised."""
    chooses_reference: bool = False
    """Whether there is a reference point that the user has not given."""


def split_at_pairs(data: xr.Dataset, about_output: str) -> tuple[xr.Dataset, Then] | None:
    """Return the pairs that loop closure or an inversion was given, and the way from them
    to `data`.
    """
    chain: list[tuple[Call, xr.Dataset]] = []
    while (found := output_of(image := main_image(data).variable)) and found[0].joint:
        call = call_of(image)
        if not (
            call
            and call.explains(
                data, [d for d in data.dims if d not in image.dims[-2:]] + [*found[0].dims]
            )
        ):
            return None
        chain.insert(0, (call, data))
        data = call.data
    if not chain or any(step.joint for step, _ in outputs_within(main_image(data).variable)):
        return None
    options = repr(
        [
            about_output,
            *((c.function.__name__, _stated(c.keywords), [*d], d.attrs) for c, d in chain),
        ]
    )
    chooses = all(call.keywords["reference"] is None for call, _ in chain)
    apply = partial(_repeated, chain)
    return as_dataset(data), Then(apply, partial(apply, point=None), options, chooses)


def _repeated(
    chain: list[tuple[Call, xr.Dataset]], data: xr.Dataset, point: Point | None
) -> xr.Dataset:
    for number, (call, edited) in enumerate(chain):
        data = call.again(edited, data, **({} if point is None or number else {"reference": point}))
    return data


def _stated(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """An array's own text would leave most of its values out."""
    arrays = {k: v for k, v in keywords.items() if isinstance(v, xr.DataArray)}
    return {**keywords, **{name: fingerprint(array.values) for name, array in arrays.items()}}


@dataclass
class LastResult:
    made_from: str = ""
    """A checksum of the kept pairs and the options."""
    reference: Point | None = None
    labels: list[str] = field(default_factory=list)
    """Of the sample's pairs or dates."""
    sample: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def read(cls, area: Target) -> Self | None:
        if (content := area.get(LAST_RESULT)) is None:
            return None
        try:
            with np.load(io.BytesIO(content)) as file:
                sample = dict(file)
            about = json.loads(str(sample.pop("about")))
            if "reference_area" in sample:
                about["reference"] = xr.DataArray(
                    sample.pop("reference_area"), dims=about["reference"]
                )
            return cls(**about, sample=sample)
        except (ValueError, KeyError, EOFError, BadZipFile) as error:
            raise OSError(f"{area.name}/{LAST_RESULT} is damaged ({error}); remove it") from error

    def save(self, area: Target) -> None:
        about = {key: value for key, value in vars(self).items() if key != "sample"}
        arrays: dict[str, Any] = dict(self.sample)
        if isinstance(self.reference, xr.DataArray):
            about["reference"], arrays["reference_area"] = (
                self.reference.dims,
                self.reference.values,
            )
        np.savez_compressed(content := io.BytesIO(), about=json.dumps(about), **arrays)
        area.put({LAST_RESULT: content.getvalue()})

    def observe(self, stored: xr.Dataset) -> None:
        """Take the reference point and the sample from a result that has been computed."""
        if (point := reference_of(stored)) is None:
            return
        self.reference = point
        for name in (name for name in _SAMPLED if name in stored.data_vars):
            dims = ground_dims(stored[name])
            steps = {dim: np.s_[:: -(-stored.sizes[dim] // _SAMPLE_SIDE)] for dim in dims}
            array = stored[name].transpose(..., *dims).isel(steps)
            images = [array] if array.ndim == 2 else list(array)
            self.sample[name] = np.stack(
                [image.compute(scheduler="sync").values for image in images]
            )
            if array.ndim == 3:
                (self.labels,) = labels_of(stored, array.dims[:1]).values()

    def movement_since(self, old: "LastResult") -> list[str]:
        """Describe how far the values that both results have differ."""
        places = {name: at for at, name in enumerate(self.labels)}
        both = [(at, places[name]) for at, name in enumerate(old.labels) if name in places]
        lines = []
        for name in (name for name in self.sample if name in old.sample):
            then, now = np.array([(0, 0)] if name == "velocity" else both, int).reshape(-1, 2).T
            if old.sample[name].shape[1:] != self.sample[name].shape[1:]:
                continue
            moved = np.abs(self.sample[name][now] - old.sample[name][then])
            if not (moved := moved[np.isfinite(moved)]).size:
                continue
            if name == "unwrapped_phase":
                lines.append(f"{np.mean(moved > np.pi):.2%} of the old pairs' pixels changed cycle")
            else:
                median, most = 1e3 * np.percentile(moved, [50, 95])
                what, unit = ("velocity", "mm/yr") if name == "velocity" else ("old dates", "mm")
                lines.append(
                    f"the {what} moved by a median of {median:.2f} {unit}, 95% by under {most:.2f}"
                )
        return lines


def reference_of(stored: xr.Dataset) -> Point | None:
    if "reference_area" in stored:
        return xr.DataArray(stored.variables["reference_area"].compute())
    if "reference_y" not in stored or "reference_x" not in stored:
        return None
    point = {n: float(loaded(stored.variables[f"reference_{n}"]).flat[0]) for n in "yx"}
    return point if np.isfinite([*point.values()]).all() else None


def lacking_reference(pairs: xr.Dataset, point: Mapping[str, float]) -> list[int]:
    """Return the positions of the pairs that have no phase at the reference point."""
    phase = pairs["unwrapped_phase"]
    dims = ground_dims(phase)
    place = {dim: slice(at, at + 1) for dim, at in zip(dims, locate(pairs, dims, point))}
    there = selected(pairs[[name for name in ("unwrapped_phase", "mask") if name in pairs]], place)
    there = there.compute(scheduler="sync")
    is_valid = there["unwrapped_phase"].notnull() & (there.get("mask", 1) != 0)
    return np.flatnonzero(~is_valid.values.ravel()).tolist()
