"""Results survive any combination of common xarray operations, saving and reopening."""

import datetime
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xunwrap

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
DATES = ["reference_date", "secondary_date"]


@pytest.fixture(scope="module")
def stack():
    return xunwrap.simulate_stack((24, 30), dates=4).drop_vars("true_phase")


@pytest.fixture(scope="module")
def results(stack, tmp_path_factory):
    fresh = stack.unwrap.coarse_fine(tile=16)
    found = {"fresh": fresh, "closed": fresh.compute().unwrap.close_loops()}
    for name, result in list(found.items()):
        store = tmp_path_factory.mktemp(name)
        result.unwrap.to_zarr(store, progress=False)
        found |= {
            f"{name} by xarray": xr.open_zarr(store),
            f"{name} by us": xunwrap.open_stack(store),
        }
    return found


def halves_joined(data):
    halves = [data.isel(pair=slice(2)), data.isel(pair=slice(2, None))]
    return xr.concat(halves, "pair", data_vars="all", coords="minimal", compat="override")


STEPS = {
    "where": lambda data: data.where(data.conncomp == 1),
    "sel": lambda data: data.sel(x=data.x[2:-1].values),
    "isel": lambda data: data.isel(pair=[4, 0, 1, 2, 3]),
    "flip": lambda data: data.isel(y=slice(None, None, -1)),
    "transpose": lambda data: data.transpose("x", "pair", "y"),
    "set_index": lambda data: data.set_index(pair=DATES),
    "set_coords": lambda data: data.set_coords(["coherence", "conncomp"]),
    "concat": halves_joined,
}


def plain(data):
    """Without an index of pairs or auxiliary coordinates, and in the usual dimension order."""
    data = data.reset_index("pair") if "pair" in data.indexes else data
    return data.reset_coords().transpose("pair", "y", "x")


def closes_loops(data, folder):
    by_hand = plain(data).compute()[
        ["unwrapped_phase", "conncomp", "reliability", "coherence", *DATES]
    ]
    found, expected = (one.unwrap.close_loops().unwrapped_phase for one in (data, by_hand))
    np.testing.assert_array_equal(found.transpose(*expected.dims), expected)


def stores(data, folder):
    data.unwrap.to_zarr(folder / "a.zarr", progress=False)
    xr.testing.assert_equal(plain(xr.open_zarr(folder / "a.zarr")), plain(data))


def exports_netcdf(data, folder):
    data.unwrap.export(folder / "a.nc")
    with xunwrap.open_stack(folder / "a.nc") as back:
        xr.testing.assert_equal(plain(back), plain(data))


def exports_rasters(data, folder):
    data.unwrap.export(folder, format="cog")
    back, expected = xunwrap.open_stack(folder), plain(data).sortby(DATES)
    for name in ("unwrapped_phase", "coherence", "y", "x"):
        np.testing.assert_array_equal(back[name], expected[name])


def exports_to_mintpy(data, folder):
    data.unwrap.export(folder / "a.h5")
    with h5py.File(folder / "a.h5") as file:
        y = float(file.attrs["Y_FIRST"]) + float(file.attrs["Y_STEP"]) * (np.arange(24) + 0.5)
        np.testing.assert_array_equal(file["coherence"], plain(data).coherence.sel(y=y).fillna(0))


def plots(data, folder):
    drawn = data.unwrap.plot(max_pairs=1).axes[1].images[0].get_array()
    expected = plain(data).coherence.where(plain(data).unwrapped_phase.notnull())[0]
    np.testing.assert_array_equal(
        np.sort(drawn.compressed()), np.sort(expected, None)[: int(expected.count())]
    )


@pytest.mark.parametrize(
    "use", [closes_loops, stores, exports_netcdf, exports_rasters, exports_to_mintpy, plots]
)
@settings(max_examples=12)
@given(st.data(), st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=4, unique=True))
def test_the_accessor_accepts_a_result_after_xarray_operations(results, use, draws, steps):
    data = results[draws.draw(st.sampled_from(list(results)))]
    for step in steps:
        data = STEPS[step](data)
    with tempfile.TemporaryDirectory() as folder:
        use(data, Path(folder))


@pytest.mark.parametrize("options", [{}, {"zarr_format": 2}, {"sharded": False}])
@pytest.mark.parametrize("opener", [xr.open_zarr, xunwrap.open_stack])
def test_xarray_copies_a_store_of_many_chunks(tmp_path, opener, options):
    out = xunwrap.simulate_stack((20, 1100), dates=3).unwrap.coarse_fine().compute()
    for name, result in {"pairs": out.chunk(pair=1), "closed": out.unwrap.close_loops()}.items():
        result.unwrap.to_zarr(tmp_path / name, progress=False, **options)
        stored = opener(tmp_path / name)
        stored.to_zarr(tmp_path / f"{name}.zarr", zarr_format=options.get("zarr_format"))
        stored.to_netcdf(tmp_path / f"{name}.nc")
        for copy in (f"{name}.zarr", f"{name}.nc"):
            with xr.open_dataset(tmp_path / copy) as back:
                xr.testing.assert_equal(plain(back), plain(result))
            with xunwrap.open_stack(tmp_path / copy) as back:
                assert back.rio.crs == "EPSG:32614"


NAMES = ["unwrapped_phase", "reliability", "conncomp", "coherence", "mask", "height", "other"]


@settings(max_examples=15)
@given(
    st.dictionaries(st.sampled_from(NAMES), st.sampled_from(["f4", "f8"]), min_size=1),
    st.sampled_from(["a.zarr", "a.nc"]),
)
def test_any_set_of_variables_reads_back_equal(stack, types, name):
    rng = np.random.default_rng(0)
    data = stack.coords.to_dataset()
    for key, dtype in types.items():
        values = np.where(stack.mask, rng.random(stack.coherence.shape, dtype), np.nan)
        data[key] = stack.coherence.copy(data=values)
    with tempfile.TemporaryDirectory() as folder:
        write = data.unwrap.export if name.endswith(".nc") else data.unwrap.to_zarr
        write(Path(folder, name))
        with xunwrap.open_stack(Path(folder, name)) as back:
            xr.testing.assert_equal(back.compute(), data)


@pytest.mark.parametrize("select", [None, "phase"])
def test_closing_a_stack_frees_its_file(stack, tmp_path, select):
    data = xr.Dataset({"phase": np.sin(stack.coherence * 20) * 3})
    data.to_netcdf(tmp_path / "a.nc")
    with xunwrap.open_stack(tmp_path / "a.nc", select=select, units="radians") as opened:
        opened.compute()
    data.isel(pair=[0]).to_netcdf(tmp_path / "a.nc")
    assert xunwrap.open_stack(tmp_path / "a.nc", units="radians").sizes["pair"] == 1


@pytest.mark.parametrize("method", ["coarse_fine", "multigrid"])
def test_the_inputs_metadata_reach_the_result_and_its_files(stack, tmp_path, method):
    attrs = {"track": 41, "slant_range": 8e5, "made": datetime.date(2024, 5, 6), "by": {"a": 1}}
    data = stack.assign_attrs(attrs).assign_coords(date=[1, 2], name=("pair", list("abcdef")))
    data["incidence"] = ("x", np.linspace(30, 40, 30))
    out = getattr(data.unwrap, method)()
    assert out.encoding == {}
    out.unwrap.to_zarr(tmp_path / "a.zarr", progress=False)
    out.to_netcdf(tmp_path / "a.nc")
    for result in (out, xr.open_zarr(tmp_path / "a.zarr"), xr.load_dataset(tmp_path / "a.nc")):
        assert [result.attrs[key] for key in attrs] == [41, 8e5, "2024-05-06", '{"a": 1}']
        for name in ("coherence", "incidence", "date", "name"):
            np.testing.assert_array_equal(result[name], data[name])
        assert result.unwrap.to_height().notnull().any()


def test_the_result_has_the_coherence_however_it_is_given(stack):
    gamma = stack.coherence[0].drop_vars([*DATES, "bperp"])
    expected = stack.assign(coherence=gamma).unwrap.coarse_fine()
    as_coords = stack.assign(coherence=gamma).set_coords(["coherence", "mask"])
    for out in (
        as_coords.unwrap.coarse_fine(),
        as_coords.interferogram.unwrap.coarse_fine(),
        stack.assign(cc=gamma).unwrap.coarse_fine(coherence="cc"),
        stack.interferogram.unwrap.coarse_fine(coherence=gamma, mask=stack.mask),
    ):
        assert "coherence" in out.data_vars
        xr.testing.assert_equal(out.drop_vars("mask", errors="ignore"), expected)
    np.testing.assert_array_equal(expected.coherence, gamma)
    assert "coherence" not in stack.unwrap.coarse_fine(coherence=None)
