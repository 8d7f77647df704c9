"""`to_zarr`: what it stores, what it reports, and what it refuses."""

import pickle
import warnings
from collections import Counter

import dask
import fsspec
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.storage import LocalStore, MemoryStore

from tests.store.stand_in import assert_holds, failing, files, inputs, result, status
from xunwrap.api.saving import to_zarr
from xunwrap.store.zarr import layout
from xunwrap.store.zarr.summary import FailedPairsError


@pytest.fixture
def store(tmp_path):
    return tmp_path / "a stäck [1].zarr"


@pytest.mark.parametrize("options", [{}, {"sharded": False}, {"zarr_format": 2}])
def test_reads_back_without_a_warning(store, options):
    out = result()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        to_zarr(out, store, **options)
        assert_holds(store, out, consolidated=True)
    stored = xr.open_zarr(store)
    assert stored.attrs["xunwrap_format"] == 3
    assert stored.attrs["options"] == out.attrs["options"]
    assert stored.unwrapped_phase.attrs["units"] == "radian"
    assert "xunwrap_status" not in out.attrs
    assert "grid_mapping" not in out.conncomp.attrs


@pytest.mark.parametrize(
    "change",
    [
        lambda out: out.compute(),
        lambda out: out.isel(pair=2),
        lambda out: out.isel(pair=[3, 0], y=slice(5, 37), x=slice(None, None, -3)),
        lambda out: out.transpose("x", "pair", "y"),
        lambda out: out.expand_dims(band=["HH", "HV"], axis=1),
        lambda out: out.drop_vars(list(out.coords)),
        lambda out: out.chunk(pair=3),
        lambda out: out.assign(mean=out.unwrapped_phase.mean("pair"), good=out.conncomp > 0),
        lambda out: out.assign(size=out.conncomp.sum(["y", "x"]), top=out.conncomp.max()),
        lambda out: out.assign_coords(height=out.y * out.x),
        lambda out: out.rename(y="azimuth", x="range"),
    ],
)
def test_takes_any_form_of_result(store, change):
    out = change(result(tile=32))
    to_zarr(out, store, overviews=[2])
    assert_holds(store, out)
    assert to_zarr(out, store, append=True, overviews=[2]).written == 0


@settings(max_examples=10)
@given(st.integers(1, 30), st.integers(1, 30), st.integers(9, 40), st.booleans())
def test_any_shape_and_tile(rows, cols, tile, sharded):
    out, store = result(inputs(1, (rows, cols)).fillna(1), tile), MemoryStore()
    to_zarr(out, store, sharded=sharded, progress=False)
    assert_holds(store, out)


@pytest.mark.parametrize(
    ("tile", "shard", "chunk"), [(300, 300, 300), (512, 512, 256), (1024, 768, 256)]
)
def test_a_large_stores_shard_is_one_tile_of_one_pair(store, tile, shard, chunk, monkeypatch):
    monkeypatch.setattr(layout, "_MOST_FILES", 5)
    to_zarr(result(inputs(1, (601, 601)), tile), store)
    array = zarr.open_array(store, path="unwrapped_phase")
    assert (array.shards, array.chunks) == ((1, shard, shard), (1, chunk, chunk))


def test_inherited_encoding_is_ignored(store, tmp_path):
    packing = {"chunks": (2, 7, 7), "dtype": "int16", "scale_factor": 0.5, "_FillValue": -99}
    out = result()
    out.unwrapped_phase.encoding.update(packing)
    to_zarr(out, store)
    assert_holds(store, out)
    to_zarr(xr.open_zarr(store, chunks=None), tmp_path / "copy.zarr", zarr_format=2)
    assert_holds(tmp_path / "copy.zarr", out)


@pytest.mark.parametrize("pairs_in_a_chunk", [1, -1])
def test_each_tile_is_computed_once(store, pairs_in_a_chunk):
    calls = []
    out = result(tile=32, hook=calls.append).chunk(pair=pairs_in_a_chunk)
    out["count"] = out.conncomp.sum(["y", "x"])
    if pairs_in_a_chunk == -1:
        out["mean"] = out.unwrapped_phase.fillna(0).mean("pair")
    to_zarr(out, store)
    assert Counter(calls) == dict.fromkeys(range(4), 4)


def test_the_summary_and_the_progress_bar(store, capsys):
    out = result().assign(
        closure_errors_before=("pair", [900, 200, 0, 0]),
        closure_errors_after=("pair", [1, 2, 0, 0]),
    )
    summary = to_zarr(out, store)
    share = float((out.conncomp > 0).sum() / out.unwrapped_phase.count())
    assert (summary.pairs, summary.written, summary.skipped) == (4, 4, 0)
    assert summary.labelled == pytest.approx(share)
    printed = capsys.readouterr()
    assert (
        f"4 pairs, {share:.1%} of valid pixels labelled, closure errors 1,100 -> 3" in printed.out
    )
    assert "100%" in printed.err
    assert "4/4 pairs" in printed.err
    to_zarr(out, store, overwrite=True, progress=False)
    assert capsys.readouterr() == ("", "")


def test_other_kinds_of_store(tmp_path):
    out = result(tile=64)
    mapper = fsspec.get_mapper(str(tmp_path / "c"), auto_mkdir=True)
    for store in (LocalStore(tmp_path / "a"), f"file://{tmp_path}/b c", mapper):
        to_zarr(out, store)
    for name in ("a", "b c", "c"):
        assert_holds(tmp_path / name, out)


def test_a_data_array(store):
    phase = result().unwrapped_phase
    assert to_zarr(phase, store).labelled is None
    assert_holds(store, phase.to_dataset())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zarr_format": 4}, "choose 3 or 2"),
        ({"overviews": [1]}, "whole factors"),
        ({"overviews": True}, "whole factors"),
        ({"overwrite": True, "append": True}, "keep one"),
        ({"storage_options": {"anon": True}}, "need a URL"),
    ],
)
def test_bad_options_leave_nothing(store, options, message):
    with pytest.raises(ValueError, match=message):
        to_zarr(result(), store, **options)
    assert not store.exists()


def test_bad_data_are_refused_with_their_cause(store):
    for data, message in [
        (xr.Dataset({"a": ("x", [1])}), "no image"),
        (result().isel(pair=[]), "is empty"),
        (result().rename(conncomp="ledger"), "rename"),
    ]:
        with pytest.raises(ValueError, match=message):
            to_zarr(data, store)


def test_a_store_in_memory_is_refused_with_worker_processes():
    with dask.config.set(scheduler="processes"), pytest.raises(ValueError, match="in memory"):
        to_zarr(result(), MemoryStore())


def test_existing_output_is_replaced_only_when_asked(store, tmp_path):
    to_zarr(result(), store, zarr_format=2, overviews=[2])
    before = files(store)
    with pytest.raises(FileExistsError, match="is finished"):
        to_zarr(result(), store)
    with pytest.raises(TypeError, match="Invalid attribute"):
        to_zarr(result().assign_attrs(bad=object()), store, overwrite=True)
    assert files(store) == before
    to_zarr(result(tile=32), store, overwrite=True)
    to_zarr(result(tile=32), tmp_path / "fresh")
    assert files(store) == files(tmp_path / "fresh")


def test_another_tools_store_needs_overwrite(store):
    xr.Dataset({"a": ("x", [1])}).to_zarr(store, consolidated=False)
    for options in ({}, {"append": True}):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            to_zarr(result(), store, **options)
    to_zarr(result(), store, overwrite=True)
    assert_holds(store, result())


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_file_or_folder_that_is_not_a_store_is_never_deleted(tmp_path, overwrite):
    (tmp_path / "thesis.tex").write_text("years of work")
    for place in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(FileExistsError, match="name another"):
            to_zarr(result(), place, overwrite=overwrite)
    assert files(tmp_path) == {"thesis.tex": b"years of work"}


@pytest.mark.parametrize("chunks", [None, {}])
def test_the_store_being_read_is_not_overwritten(store, chunks):
    to_zarr(result(), store)
    again = xr.open_zarr(store, chunks=chunks).isel(pair=[0, 1])
    with pytest.raises(ValueError, match="itself"):
        to_zarr(again, store, overwrite=True)
    assert_holds(store, result())


def test_a_failed_pair_is_named_and_the_rest_finish(store):
    with pytest.raises(FailedPairsError, match=r"pair 20200113_20200125 .*cut short") as caught:
        to_zarr(result(hook=failing(1)), store)
    error = pickle.loads(pickle.dumps(caught.value))
    assert list(error.failures) == ["pair 20200113_20200125"]
    assert error.summary.written == 3
    assert status(store) == "unfinished"
    stored = xr.open_zarr(store, consolidated=False)
    xr.testing.assert_equal(stored.isel(pair=[0, 2, 3]), result().isel(pair=[0, 2, 3]))
    assert stored.unwrapped_phase[1].isnull().all()


def test_a_single_image_raises_its_own_error(store):
    with pytest.raises(OSError, match=r"^the file is cut short$"):
        to_zarr(result(hook=failing(0)).isel(pair=0), store)


def test_a_store_of_a_later_format_is_left_alone(store):
    zarr.create_group(store, attributes={"xunwrap_format": 4})
    with pytest.raises(ValueError, match="upgrade"):
        to_zarr(result(), store)
