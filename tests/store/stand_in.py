"""A cheap lazy stand-in for an unwrapped stack, so that the writer is tested on its own."""

import json
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

from xunwrap.data.schema import like
from xunwrap.plan.lazy import from_step
from xunwrap.plan.step import Mapped, Output, Round, Sample, Step

TRANSFORM = Affine(30, 0, 500_000, 0, -30, 2_300_000)


def inputs(pairs=4, shape=(40, 50), seed=0):
    dates = pd.date_range("2020-01-01", periods=pairs + 1, freq="12D")
    phase = np.random.default_rng(seed).uniform(-3, 3, (pairs, *shape)).astype("float32")
    phase[:, :16, :16] = np.nan
    coords = {
        "pair": [f"{a:%Y%m%d}_{b:%Y%m%d}" for a, b in zip(dates, dates[1:])],  # noqa: RUF007
        "reference_date": ("pair", dates[:-1]),
        "secondary_date": ("pair", dates[1:]),
        "bperp": ("pair", np.arange(pairs) * 10.0),
        "y": TRANSFORM.f + TRANSFORM.e * (np.arange(shape[0]) + 0.5),
        "x": TRANSFORM.c + TRANSFORM.a * (np.arange(shape[1]) + 0.5),
    }
    data = xr.Dataset({"phase": (("pair", "y", "x"), phase)}, coords)
    return data.rio.write_crs(32614).rio.write_transform(TRANSFORM)


def result(data=None, tile=16, nlooks=4, hook=None):
    """`hook` is called with the pair's position whenever one of its tiles is computed."""
    data = inputs() if data is None else data

    last_pixels = data.phase[:, -1, -1].values.tolist() if hook else []
    corner = tuple(slice(size - 1, size) for size in data.phase.shape[1:])

    def solve(block, last_pixel):
        if hook:
            hook(last_pixels.index(last_pixel))
        phase = block.layers["signal"] * nlooks
        return Mapped({"unwrapped_phase": phase, "conncomp": (phase > 0).astype("uint32")})

    signal, options = data.phase.variable, json.dumps({"nlooks": nlooks})
    step = Step(
        "unwrapping",
        {"signal": signal},
        dict(signal.sizes),
        {"unwrapped_phase": Output("f4"), "conncomp": Output("u4")},
        [Round("solve", solve)],
        (tile, tile),
        sample=Sample([corner], lambda _, layers: layers["signal"].item(), itemgetter(0)),
        options=options,
    )
    phase, labels = from_step(step).values()
    return xr.Dataset(
        {
            "unwrapped_phase": like(data.phase, phase, {"units": "radian"}),
            "conncomp": like(data.phase, labels, {}),
        },
        attrs={"method": "stand-in", "options": options},
    )


def failing(*pairs):
    def hook(pair):
        if pair in pairs:
            raise OSError("the file is cut short")

    return hook


def files(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def status(store):
    return xr.open_zarr(store, consolidated=False).attrs["xunwrap_status"]


def assert_holds(store, expected, **options):
    stored = xr.open_zarr(store, **options).load()
    xr.testing.assert_equal(stored, expected.compute())
    assert {name: stored[name].dtype for name in stored} == dict(expected.dtypes)
    assert stored.attrs["xunwrap_status"] == "finished"
