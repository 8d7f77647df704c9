"""Resuming, appending, and what is refused."""

import errno
import itertools

import dask
import numpy as np
import pytest
import xarray as xr
from zarr.storage import MemoryStore, WrapperStore

from tests.store.stand_in import assert_holds, failing, files, inputs, result, status
from xunwrap.api.saving import to_zarr
from xunwrap.store.zarr.summary import FailedPairsError


@pytest.fixture
def unfinished(tmp_path):
    """A store that lacks only its last pair."""
    with pytest.raises(FailedPairsError):
        to_zarr(result(tile=32, hook=failing(3)), tmp_path / "unfinished")
    return tmp_path / "unfinished"


def test_resuming_skips_finished_pairs_and_ends_bit_identical(unfinished, tmp_path):
    calls = []
    (unfinished / "conncomp" / "0.abc.partial").write_bytes(b"left by a kill")
    summary = to_zarr(result(tile=32, hook=calls.append), unfinished)
    assert (set(calls), summary.skipped, summary.written) == ({3}, 3, 1)
    assert summary.labelled == to_zarr(result(tile=32), tmp_path / "whole").labelled
    assert files(unfinished) == files(tmp_path / "whole")


def test_input_chunks_and_order_of_pairs_may_change(unfinished):
    data = inputs().isel(pair=[3, 1, 2, 0]).chunk(pair=3, y=11, x=23)
    assert to_zarr(result(data, tile=20), unfinished).skipped == 3
    assert_holds(unfinished, result())


def one_pixel_changed():
    data = inputs()
    data.phase[1, 30, 30] += 1e-5
    return result(data)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: result(nlooks=9), {}, "nlooks is 9 here, but 4 in the store"),
        (lambda: result().assign_attrs(method="other"), {}, "method is other here"),
        (lambda: result(inputs(seed=1)), {}, "changed in the phase of pair 20200101_20200113, and"),
        (lambda: result(inputs(seed=1)), {"append": True}, "changed in the phase"),
        (lambda: result(inputs(shape=(40, 51))), {}, r"image size is \[40, 51\] here"),
        (lambda: result(inputs().assign_coords(x=inputs().x + 30)), {}, "variable 'x'"),
        (lambda: result().rio.write_crs(32615), {}, "CRS is EPSG:32615 here"),
        (lambda: result().drop_vars("conncomp"), {}, "'conncomp' is absent here"),
        (lambda: result(inputs(5)), {}, "20200218_20200301 is not in the store"),
        (lambda: result(inputs(3)), {}, "20200206_20200218 is missing"),
        (result, {"zarr_format": 2}, "zarr_format is 2 here"),
        (result, {"overviews": [2]}, r"overviews is \[2\] here"),
    ],
)
def test_a_difference_is_named_and_changes_nothing(unfinished, make, options, message):
    before = files(unfinished)
    with pytest.raises(ValueError, match=message):
        to_zarr(make(), unfinished, **options)
    assert files(unfinished) == before


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda out: out.drop_attrs(), lambda _: one_pixel_changed().drop_attrs()),
        (lambda out: out.where(out.unwrapped_phase > 0), lambda o: o.where(o.unwrapped_phase > 1)),
        (lambda out: out, lambda out: out.assign(unwrapped_phase=-out.unwrapped_phase)),
        (lambda out: out, lambda out: out.isel(y=slice(None, None, -1))),
        (lambda out: out.isel(x=slice(0, 30)), lambda out: out.isel(x=slice(1, 31))),
    ],
)
def test_changes_made_after_unwrapping_are_compared_too(tmp_path, first, second):
    out = result(inputs().drop_vars(["y", "x"]))
    to_zarr(first(out).isel(pair=[0, 1]), tmp_path)
    with pytest.raises(ValueError, match=r"unwrapped_phase.* of pair 202001"):
        to_zarr(second(out).drop_vars(["y", "x"], errors="ignore"), tmp_path, append=True)
    np.testing.assert_array_equal(
        xr.open_zarr(tmp_path).unwrapped_phase[:2], first(out).unwrapped_phase[:2]
    )


def test_a_resumed_store_stays_unfinished_while_a_pair_of_it_has_changed(unfinished):
    with pytest.raises(
        ValueError, match="changed in the phase of pair 20200113_20200125;"
    ) as error:
        to_zarr(one_pixel_changed(), unfinished)
    assert (error.value.summary.written, status(unfinished)) == (1, "unfinished")
    to_zarr(one_pixel_changed(), unfinished, append=True, replace_changed=True)
    assert_holds(unfinished, one_pixel_changed())


def test_a_selection_from_a_result_is_computed_again_to_compare_it(tmp_path):
    def chosen(out):
        return out.isel(x=slice(40, 3, -1)).transpose("x", "pair", "y")

    to_zarr(chosen(result()).isel(pair=[2, 1]), tmp_path)
    with pytest.raises(ValueError, match="changed in the unwrapped_phase of pair 20200113"):
        to_zarr(chosen(one_pixel_changed()), tmp_path, append=True)
    assert to_zarr(chosen(result()), tmp_path, append=True).skipped == 4


def test_a_slice_is_compared_with_its_own_input_only(tmp_path):
    to_zarr(result().isel(pair=[2, 0]), tmp_path)
    assert to_zarr(one_pixel_changed().isel(pair=[2, 0]), tmp_path, append=True).skipped == 2


@pytest.mark.parametrize("second", [slice(2, None), slice(None)])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_appending_equals_writing_at_once(tmp_path, second, zarr_format):
    options = {"zarr_format": zarr_format, "overviews": [2]}
    data = inputs()
    for pairs in (slice(2), second):
        out = result(data.isel(pair=pairs), 32).assign(height=data.y * data.x)
        summary = to_zarr(out, tmp_path / "grown", append=True, **options)
    assert (summary.pairs, summary.written) == (4, 2)
    to_zarr(result(data, 32).assign(height=data.y * data.x), tmp_path / "whole", **options)
    assert files(tmp_path / "grown") == files(tmp_path / "whole")


def test_appending_does_not_hide_an_unfinished_pair(unfinished):
    with pytest.raises(FailedPairsError, match=r"20200206_20200218 .*not in this input"):
        to_zarr(result(inputs(5)).isel(pair=[4]), unfinished, append=True)
    assert status(unfinished) == "unfinished"


@pytest.mark.parametrize(
    "change", [xr.Dataset.persist, xr.Dataset.compute, lambda out: out.chunk(pair=-1, y=7)]
)
def test_a_result_is_recognised_however_it_is_held(tmp_path, change):
    to_zarr(result(inputs().isel(pair=[0, 1])), tmp_path / "a")
    assert to_zarr(change(result()), tmp_path / "a", append=True).skipped == 2
    to_zarr(change(result(inputs().isel(pair=[0, 1]))), tmp_path / "b")
    with pytest.raises(ValueError, match="changed in the unwrapped_phase of pair 20200113"):
        to_zarr(one_pixel_changed(), tmp_path / "b", append=True)
    assert to_zarr(result(), tmp_path / "b", append=True).skipped == 4
    assert_holds(tmp_path / "a", result())
    assert_holds(tmp_path / "b", result())


def test_a_change_is_noticed_in_a_second_result_of_the_dataset(tmp_path):
    to_zarr(result().assign(other=result().unwrapped_phase), tmp_path)
    with pytest.raises(ValueError, match="changed in the other of pair 20200113"):
        to_zarr(result().assign(other=one_pixel_changed().unwrapped_phase), tmp_path, append=True)


class FillingDisk(WrapperStore):
    """Fails after `room` writes and deletions, like a full disk or a killed process."""

    def __init__(self, store, room):
        super().__init__(store)
        self.changes, self.room = itertools.count(), room

    def with_read_only(self, read_only=False):
        return self._store.with_read_only(read_only)

    def _spend(self):
        if next(self.changes) >= self.room:
            raise OSError(errno.ENOSPC, "No space left on device")

    async def set(self, key, value):
        self._spend()
        await super().set(key, value)

    async def delete(self, key):
        self._spend()
        await super().delete(key)


def contents(keys):
    return {key: value.to_bytes() for key, value in keys.items()}


@pytest.mark.parametrize(("zarr_format", "before"), [(3, None), (2, "append"), (3, "overwrite")])
def test_a_run_interrupted_at_any_write_resumes_to_the_same_bytes(zarr_format, before):
    data = inputs(2, (17, 17)).drop_vars(["x", "y", "bperp", "spatial_ref", "secondary_date"])
    out, whole, start = result(data, 32), {}, {}
    options = {"zarr_format": zarr_format, "progress": False}
    to_zarr(out, MemoryStore(whole), **options)
    if before:
        first = result(data.isel(pair=[0]), 32) if before == "append" else result(data, nlooks=9)
        to_zarr(first, MemoryStore(start), **options)
        options[before] = True
    for room in itertools.count():
        keys = dict(start)
        try:
            with dask.config.set(scheduler="synchronous"):
                to_zarr(out, FillingDisk(MemoryStore(keys), room), **options)
            break
        except OSError as error:
            assert "No space left" in str(error)
        to_zarr(out, MemoryStore(keys), **options)
        assert contents(keys) == contents(whole), room
    assert room > 15


@pytest.mark.filterwarnings("ignore:Object at .xunwrap-work")
def test_a_full_disk_stops_the_run_and_keeps_finished_pairs():
    out, keys, calls = result(inputs(12), 64), {}, []
    with dask.config.set(num_workers=1), pytest.raises(OSError, match="finished pairs are kept"):
        to_zarr(result(inputs(12), 64, hook=calls.append), FillingDisk(MemoryStore(keys), 40))
    assert len(calls) < 12
    assert xr.open_zarr(MemoryStore(keys), consolidated=False).xunwrap_status == "unfinished"
    assert to_zarr(out, MemoryStore(keys)).skipped >= 4
    assert_holds(MemoryStore(keys), out)
