"""A store written by any release opens whole, resumes and takes pairs."""

import shutil

import numpy as np
import pytest
import xarray as xr

import xunwrap
from tests.promises.record import HERE, ramps
from xunwrap.cli import main
from xunwrap.io.zarr import compare


@pytest.fixture(params=sorted(HERE.glob("*/stores.zip")), ids=lambda path: path.parent.name)
def stores(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def assert_keeps_its_values(stored, store, pairs=slice(3)):
    for name, values in np.load(store.with_suffix(".npz")).items():
        kept = stored[name].isel(pair=pairs, missing_dims="ignore")
        np.testing.assert_array_equal(kept, values[pairs] if "pair" in kept.dims else values, name)
    assert stored.rio.crs == "EPSG:32614"


def assert_holds_ramps(store, pairs):
    stored, stack = xunwrap.open_stack(store), ramps().isel(pair=slice(pairs))
    cycles = (stored.unwrapped_phase - stack.phase) / (2 * np.pi)
    assert (cycles.notnull() == stack.mask).all()
    assert abs(cycles - cycles.median(["y", "x"]).round()).max() < 1e-5
    assert ((stored.conncomp == 1) == stack.mask).all()
    xr.testing.assert_equal(stored.bperp, stack.bperp)


@pytest.mark.parametrize("name", ["plain", "version_2", "closed", "command"])
@pytest.mark.parametrize("opener", [xr.open_zarr, xunwrap.open_stack])
def test_finished_stores_open_whole(stores, name, opener):
    assert_keeps_its_values(opener(stores / f"{name}.zarr"), stores / f"{name}.zarr")


@pytest.mark.parametrize("pairs", [slice(3, None), slice(None)])
@pytest.mark.parametrize(
    ("name", "options"), [("plain", {"overviews": [2]}), ("version_2", {"zarr_format": 2})]
)
def test_plain_stores_take_more_pairs(stores, name, options, pairs):
    store, out = stores / f"{name}.zarr", ramps().unwrap.coarse_fine(tile=16).isel(pair=pairs)
    summary = out.unwrap.to_zarr(store, append=True, **options)
    assert (summary.skipped, summary.written) == (3, 2)
    assert_keeps_its_values(xr.open_zarr(store), store)
    assert_holds_ramps(store, 5)


def test_the_command_adds_pairs_to_its_store(stores):
    store = stores / "command.zarr"
    ramps().to_zarr(stores / "input.zarr", zarr_format=2)
    assert main(["run", str(stores / "input.zarr"), "-o", str(store), "--append"]) == 0
    assert_keeps_its_values(xr.open_zarr(store), store)
    assert_holds_ramps(store, 5)
    np.testing.assert_array_equal(xr.open_zarr(store).coherence, ramps().coherence)


def test_an_unfinished_store_opens_and_resumes_only_with_its_own_input(stores):
    store, stack = stores / "unfinished.zarr", ramps().isel(pair=slice(3))
    assert_keeps_its_values(xr.open_zarr(store, consolidated=False), store)
    with pytest.raises(ValueError, match="input has changed in the phase"):
        stack.assign(phase=stack.phase + 1).unwrap.coarse_fine(tile=16).unwrap.to_zarr(store)
    summary = stack.unwrap.coarse_fine(tile=16).unwrap.to_zarr(store)
    assert (summary.skipped, summary.written) == (2, 1)
    assert_keeps_its_values(xr.open_zarr(store), store, slice(2))
    assert_holds_ramps(store, 3)


def test_a_store_that_was_begun_with_the_earlier_default_tile_takes_pairs(stores, monkeypatch):
    monkeypatch.setattr(compare, "_DEFAULT_TILES", (16, 20))
    out = ramps().unwrap.coarse_fine(tile=20)
    assert out.unwrap.to_zarr(stores / "plain.zarr", append=True, overviews=[2]).written == 2
    assert_holds_ramps(stores / "plain.zarr", 5)
