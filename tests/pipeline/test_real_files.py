"""Real interferograms have no truth, but two runs on the same ground must agree as they state."""

import numpy as np
import pytest
import xarray as xr

import xunwrap

FILES = {
    "Sierra Negra": "licsar_sierra_negra/*.tif",
    "Mexico City": "pyrate_mexico_s1/cropA/geotiffs/*_unw.tif",
    "Unzen": "mintpy_sim_bridging/sim.int",
}


def interferogram(folder, name):
    if name == "Houston":
        return np.fromfile(min(folder.glob("psps_s1_stack/igrams/*.int")), "<c8").reshape(600, 600)
    if name == "single look":
        first, second = (np.load(folder / f"dlr_phinet/{n}.npy") for n in ("master", "slave"))
        return (first * second.conj()).squeeze()
    ds = xunwrap.open_stack(min(folder.glob(FILES[name]))).squeeze()
    if "interferogram" in ds:
        return ds.interferogram.values
    return np.exp(1j * ds["phase" if "phase" in ds else "unwrapped_phase"].values)


@pytest.mark.parametrize("name", [*FILES, "Houston", "single look"])
def test_a_crop_and_a_ramp_change_no_more_than_the_reliability_allows(sample_data, name):
    signal = xr.DataArray(interferogram(sample_data, name), dims=("y", "x"))
    ramp = np.tensordot([-0.13, 0.21], np.indices(signal.shape), 1)
    crop = {"y": slice(3, None), "x": slice(5, None)}
    one = signal.unwrap.coarse_fine().compute().isel(crop)
    other = (signal * np.exp(1j * ramp)).isel(crop).unwrap.coarse_fine().compute()
    both = ((one.conncomp > 0) & (other.conncomp > 0)).values
    change = (other.unwrapped_phase - ramp[3:, 5:] - one.unwrapped_phase).values[both]
    cycles, shared = (
        np.rint(change / (2 * np.pi)),
        (one.conncomp + 1j * other.conncomp).values[both],
    )
    moved = sum((cycles[shared == k] != np.median(cycles[shared == k])).sum() for k in set(shared))
    assert both.mean() > 0.4
    assert moved <= (2 - one.reliability - other.reliability).values[both].sum()
