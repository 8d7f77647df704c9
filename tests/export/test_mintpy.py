"""The contents of MintPy's `ifgramStack.h5`."""

import h5py
import numpy as np
import pytest

import xunwrap

# These stacks have no geometry, which test_metadata.py covers.
pytestmark = pytest.mark.filterwarnings("ignore:.*smallbaselineApp.py also needs")


@pytest.fixture
def stack():
    stack = xunwrap.simulate_stack((20, 30), dates=3).rename(true_phase="unwrapped_phase")
    stack["conncomp"] = stack.unwrapped_phase.copy(data=np.ones((3, 20, 30), "u4"))
    return stack.assign_attrs(wavelength=0.0555, nlooks=8)


@pytest.fixture
def written(tmp_path):
    def write(data):
        data.unwrap.export(tmp_path / "ifgramStack.h5", overwrite=True)
        assert [path.name for path in tmp_path.iterdir()] == ["ifgramStack.h5"]
        with h5py.File(tmp_path / "ifgramStack.h5") as file:
            return {name: file[name][()] for name in file} | dict(file.attrs)

    return write


def test_the_file_has_mintpys_layout(stack, written):
    closed = stack.unwrap.close_loops(reference=(2, 25))
    file = written(closed.transpose("x", "pair", "y"))
    phase = closed.unwrapped_phase.where(stack["mask"]).fillna(0)
    np.testing.assert_allclose(file["unwrapPhase"], phase, atol=1e-9)
    np.testing.assert_array_equal(file["coherence"], stack.coherence.fillna(0))
    np.testing.assert_array_equal(file["bperp"], stack.bperp)
    types = [file[name].dtype for name in ("unwrapPhase", "connectComponent", "date", "bperp")]
    assert types == ["f4", "i2", "S8", "f4"]
    assert file["date"][0].tolist() == [b"20240106", b"20240130"]
    assert file["dropIfgram"].tolist() == [True] * 3
    expected = {"FILE_TYPE": "ifgramStack", "LENGTH": "20", "WIDTH": "30", "REF_Y": "2"}
    expected |= {"REF_X": "25", "WAVELENGTH": "0.0555", "NCORRLOOKS": "8"}
    assert {key: file[key] for key in expected} == expected
    left, _, _, top = stack.rio.bounds()
    assert (float(file["X_FIRST"]), float(file["Y_FIRST"])) == (left, top)
    assert file["UTM_ZONE"] == f"{stack.rio.crs.to_epsg() - 32600}N"


def test_a_zero_phase_is_distinct_from_no_data(stack, written):
    stack.unwrapped_phase[0, 0, :4] = [0, -0.0, np.nan, np.inf]
    row = written(stack)["unwrapPhase"][0, 0, :4]
    assert (row != 0).tolist() == [True, True, False, False]
    assert np.abs(row).max() < 1e-9


def test_large_labels_do_not_overflow(stack, written):
    stack.conncomp[0, 0, :3] = [32767, 32768, 65537]
    with pytest.warns(UserWarning, match="2 pixels have labels above 32767"):
        assert written(stack)["connectComponent"][0, 0, :3].tolist() == [32767, 0, 0]


def test_a_pair_with_the_later_date_first_is_reversed(stack, written):
    turn = stack.pair == 1
    turned = stack.assign(
        unwrapped_phase=stack.unwrapped_phase.where(~turn, -stack.unwrapped_phase)
    )
    turned = turned.assign_coords(
        reference_date=stack.reference_date.where(~turn, stack.secondary_date).variable,
        secondary_date=stack.secondary_date.where(~turn, stack.reference_date).variable,
        bperp=stack.bperp.where(~turn, -stack.bperp).variable,
    )
    assert (turned.reference_date > turned.secondary_date).sum() == 1
    np.testing.assert_equal(written(turned), written(stack))


def test_an_empty_pair_is_marked_as_dropped(stack, written):
    stack.unwrapped_phase[1] = np.nan
    for data in (stack, stack.unwrap.close_loops()):
        with pytest.warns(UserWarning, match="dropped.*20240106_20240223"):
            assert written(data)["dropIfgram"].tolist() == [True, False, True]


def test_the_reference_follows_a_crop(stack, written):
    closed = stack.unwrap.close_loops(reference=(2, 25))
    assert written(closed.isel(x=slice(20, None)))["REF_X"] == "5"
    with pytest.warns(UserWarning, match="cropped away"):
        assert "REF_X" not in written(closed.isel(x=slice(20)))


def test_missing_inputs_of_the_inversion_are_named(stack, written):
    with pytest.warns(UserWarning, match="wavelength.*nlooks.*coherence"):
        assert "coherence" not in written(stack[["unwrapped_phase"]].drop_attrs(deep=False))


def test_open_stack_reads_it_back(stack, written, tmp_path):
    written(stack)
    back = xunwrap.open_stack(tmp_path / "ifgramStack.h5")
    phase = stack.unwrapped_phase.where(stack["mask"])
    np.testing.assert_allclose(back.unwrapped_phase, phase, atol=1e-9)
    assert (back.rio.crs, back.rio.transform()) == (stack.rio.crs, stack.rio.transform())


def test_a_stack_without_dates_is_refused_and_leaves_nothing(stack, written, tmp_path):
    with pytest.raises(ValueError, match="no reference_date"):
        written(stack.drop_vars("reference_date"))
    assert not list(tmp_path.iterdir())


def test_the_inputs_coherence_is_written_with_the_result(written):
    stack = xunwrap.simulate_stack((20, 30), dates=4)
    file = written(stack.unwrap.coarse_fine().isel(pair=[3, 0, 1]).unwrap.close_loops())
    np.testing.assert_array_equal(file["coherence"], stack.coherence[[3, 0, 1]])
