"""Damage is named when it is read, found by `info --verify`, and mended by the same run."""

import os

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import xunwrap
from tests.store.stand_in import assert_holds, files, inputs, result
from xunwrap.api.saving import to_zarr
from xunwrap.cli import main
from xunwrap.plan.digest import checksum, chunk_checksums
from xunwrap.read.checksums import forget_rows


def rot(path):
    """Change a byte, and keep the file's size and time."""
    status, content = path.stat(), bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x10
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.fixture
def command(tmp_path):
    stack = xunwrap.simulate_stack((40, 48), dates=4)[["interferogram", "coherence"]]
    stack.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    return ["run", str(tmp_path / "in.zarr"), "-o", str(tmp_path / "out.zarr")]


@given(st.integers(0, 99), st.integers(1, 9), st.integers(1, 9), st.sampled_from("?Bfd" + "FD"))
def test_a_chunk_has_one_checksum_in_whichever_block_it_is_read(seed, rows, columns, kind):
    values = np.random.default_rng(seed).integers(0, 3, (2, 11, 13)).astype(kind)
    total, each = chunk_checksums("a", values, (0, 0, 0), chunk := (1, rows, columns))
    assert total == checksum(values, (0, 0, 0), canonical=True)
    assert np.unique(each).size == each.size
    part = chunk_checksums("a", values[1:, rows:, columns:], (1, rows, columns), chunk)[1]
    np.testing.assert_array_equal(part, each[1:, 1:, 1:])


@pytest.mark.parametrize("how", [os.remove, rot, lambda path: os.truncate(path, 9)])
@pytest.mark.parametrize("key", ["unwrapped_phase/c/2/0/0", "ledger/parts/c/2/0"])
def test_a_damaged_pair_is_named_and_mended_alone(command, tmp_path, capsys, how, key):
    assert main([*command, "-q"]) == 0
    store, pair = tmp_path / "out.zarr", "20240106_20240318"
    whole = files(store)
    how(store / key)
    forget_rows()
    stored = xunwrap.open_stack(store)
    assert stored.unwrapped_phase[3].notnull().any()
    with pytest.raises(OSError, match=pair):
        stored.unwrapped_phase.compute()
    assert main(["info", str(store), "--verify"]) == 1
    assert pair in capsys.readouterr().err
    assert main(command) == 0
    assert "(5 already there)" in (said := capsys.readouterr().out) and f"mended {pair}" in said
    assert files(store) == whole
    assert main(["info", str(store), "--verify"]) == 0
    assert main(command) == 1


@pytest.mark.parametrize("flags", [[], ["--close-loops"], ["--timeseries", "--overviews", "2"]])
@pytest.mark.parametrize("name", ["x", "image"])
def test_any_kind_of_store_is_mended(command, tmp_path, flags, name):
    assert main([*command, "-q", *flags]) == 0
    whole = files(store := tmp_path / "out.zarr")
    name = name if name == "x" else "velocity" if "--timeseries" in flags else "conncomp"
    next(path for path in (store / name / "c").rglob("*") if path.is_file()).unlink()
    with pytest.raises(OSError, match=name):
        xunwrap.open_stack(store).compute()
    assert main(["info", str(store), "--verify"]) == 1
    assert main([*command, "-q", *flags]) == 0
    assert files(store) == whole


def test_a_damaged_series_does_not_give_way_to_one_from_other_input(command, tmp_path):
    assert main([*command, "-q", "--timeseries"]) == 0
    (tmp_path / "out.zarr/velocity/c/0/0").unlink()
    before = files(tmp_path / "out.zarr")
    zarr.open_array(tmp_path / "in.zarr/interferogram")[0] *= np.exp(0.02j * np.arange(48))
    assert main([*command, "-q", "--timeseries"]) == 1
    assert files(tmp_path / "out.zarr") == before


def test_an_open_store_reads_on_after_an_append_but_not_after_an_overwrite(tmp_path):
    to_zarr(first := result(inputs().isel(pair=[0, 1])), tmp_path)
    opened = xunwrap.open_stack(tmp_path)
    to_zarr(result(), tmp_path, append=True)
    np.testing.assert_array_equal(opened.unwrapped_phase, first.unwrapped_phase)
    to_zarr(result(inputs().isel(pair=[1, 2])), tmp_path, overwrite=True)
    with pytest.raises(OSError, match="replaced"):
        opened.unwrapped_phase[0].compute()


def copied(source, target, **encoding):
    tree = xr.open_datatree(source, engine="zarr")
    tree.to_zarr(target, encoding={"/": {"unwrapped_phase": encoding}})


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_recompressed_copy_is_checked_and_takes_pairs_in_its_own_compression(tmp_path):
    to_zarr(result(inputs().isel(pair=[0, 1])), tmp_path / "a")
    copied(tmp_path / "a", tmp_path / "b", compressors=[zarr.codecs.ZstdCodec()], chunks=(1, 8, 16))
    assert to_zarr(result(), tmp_path / "b", append=True).written == 2
    assert_holds(tmp_path / "b", result())
    assert main(["info", str(tmp_path / "b"), "--verify"]) == 0
    assert (
        type(zarr.open_array(tmp_path / "b/unwrapped_phase").compressors[0]).__name__ == "ZstdCodec"
    )


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_that_cannot_take_pairs_is_refused_and_kept(tmp_path):
    to_zarr(result(inputs().isel(pair=[0, 1])), tmp_path / "a")
    copied(tmp_path / "a", tmp_path / "b", chunks=(2, 8, 8))
    attrs = xr.open_zarr(tmp_path / "a").attrs
    xr.Dataset({"note": ("pair", [1, 2])}, attrs=attrs).to_zarr(tmp_path / "a", mode="a")
    for name, message in {"a": "the variable note", "b": "chunks or a type"}.items():
        before = files(tmp_path / name)
        with pytest.raises(ValueError, match=message):
            to_zarr(result(), tmp_path / name, append=True)
        assert files(tmp_path / name) == before
        assert xunwrap.open_stack(tmp_path / name).compute().sizes["pair"] == 2


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarrs_setting_of_the_order_changes_no_value(tmp_path, zarr_format):
    with zarr.config.set({"array.order": "F"}):
        to_zarr(result(), tmp_path, zarr_format=zarr_format)
    assert_holds(tmp_path, result())


def test_another_tools_damaged_store_is_named(command, tmp_path, capsys):
    for chunk in (tmp_path / "in.zarr/interferogram").glob("[0-9]*"):
        os.truncate(chunk, 99)
    assert main(command) == 1
    assert "in.zarr" in capsys.readouterr().err


@pytest.mark.parametrize(("registration", "west"), [("pixel", 300_000), ("node", 299_980)])
def test_geozarrs_attributes_alone_give_the_grid(tmp_path, registration, west):
    attrs = {"proj:code": "EPSG:32614", "spatial:transform": [40, 0, 300_000, 0, -40, 2e6]}
    data = xr.Dataset({"phase": (("pair", "y", "x"), inputs().phase.values)}, attrs=attrs)
    data.assign_attrs({"spatial:registration": registration}).to_zarr(tmp_path, zarr_format=2)
    stack = xunwrap.open_stack(tmp_path, units="radians")
    assert (stack.rio.crs, stack.rio.transform().c) == ("EPSG:32614", west)
