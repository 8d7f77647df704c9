"""MintPy, NISAR and GMTSAR."""

import h5py
import numpy as np
import pytest
import xarray as xr

from tests.read.samples import (
    AMPLITUDE,
    COHERENCE,
    COLUMNS,
    HOLE,
    INTERFEROGRAM,
    PAIRS,
    PHASE,
    ROWS,
    SHAPE,
    UNWRAPPED,
    UTM,
    holed,
    pairs_of,
    same,
    save,
    truncate,
)
from xunwrap.api.opening import open_stack


def hdf5(path, datasets, **attrs):
    with h5py.File(path, "w") as root:
        root.update(datasets)
        root.attrs.update(attrs)
    return path


def test_mintpy(tmp_path):
    attrs = {
        "FILE_TYPE": "ifgramStack",
        "WAVELENGTH": "0.0555",
        "NCORRLOOKS": "9.5",
        "REF_Y": "None",
        "X_FIRST": "4e5",
        "Y_FIRST": "38e5",
        "X_STEP": "80",
        "Y_STEP": "-80",
        "UTM_ZONE": "11N",
    }
    scale = np.arange(1, 4, dtype="f4")[:, None, None]
    datasets = {
        "unwrapPhase": holed(UNWRAPPED, 0) * scale,
        "coherence": COHERENCE / scale,
        "connectComponent": (~HOLE * scale).astype("i2"),
        "date": np.array([p.split("_") for p in (PAIRS[0], "20200101_20200125", PAIRS[1])], "S8"),
        "bperp": [1.0, 2.0, 3.0],
        "dropIfgram": [True, False, True],
    }
    hdf5(tmp_path / "ifgramStack.h5", datasets, **attrs)
    hdf5(
        tmp_path / "geometryGeo.h5", {"height": AMPLITUDE, "waterMask": HOLE}, FILE_TYPE="geometry"
    )
    mask = hdf5(tmp_path / "keep.h5", {"mask": ~HOLE}, FILE_TYPE="mask")
    stack = open_stack([tmp_path / "ifgramStack.h5", tmp_path], mask=mask)
    assert (pairs_of(stack), list(stack.bperp), stack.nlooks) == (PAIRS, [1, 3], 9.5)
    assert (stack.rio.crs, stack.rio.transform()) == (UTM["crs"], UTM["transform"])
    same(stack.unwrapped_phase, holed(UNWRAPPED) * scale[::2])
    same(stack.coherence, COHERENCE / scale[::2])
    same(stack.conncomp, ~HOLE * scale[::2])
    same(stack.mask, ~HOLE)


def test_mintpy_phase_without_the_date_dataset_is_not_taken_for_a_mask(tmp_path):
    layers = {"unwrapPhase": UNWRAPPED, "coherence": COHERENCE}
    stack = open_stack(hdf5(tmp_path / "a.h5", layers, DATE12="200101-200113"))
    assert pairs_of(stack) == PAIRS[:1]
    same(stack.unwrapped_phase, UNWRAPPED)
    same(stack.coherence, COHERENCE)
    with pytest.raises(ValueError, match=r"b\.h5.*without the dataset 'date'"):
        open_stack(hdf5(tmp_path / "b.h5", {"unwrapPhase": [UNWRAPPED] * 2}))


def nisar(path, product, pair, groups):
    reference, secondary = (f"{d[:4]}-{d[4:6]}-{d[6:]}T06:10:00.000" for d in pair.split("_"))
    datasets = {
        "identification/referenceZeroDopplerStartTime": np.bytes_(reference),
        "identification/secondaryZeroDopplerStartTime": np.bytes_(secondary),
        f"{product}/frequencyA/centerFrequency": 1.239e9,
        **{f"{product}/frequencyA/{name}": values for name, values in groups.items()},
    }
    return hdf5(path, {f"science/LSAR/{name}": values for name, values in datasets.items()})


def test_nisar_rifg(tmp_path):
    codes = np.resize(np.array([11, 23, 111, 10, 1, 0, 255, 0x1000B], "u4"), SHAPE)
    groups = {"interferogram/mask": codes}
    for polarization, sign in (("HH", 1), ("VV", -1)):
        groups[f"interferogram/{polarization}/wrappedInterferogram"] = holed(sign * INTERFEROGRAM)
        groups[f"interferogram/{polarization}/coherenceMagnitude"] = COHERENCE / (2 - sign)
    for name, pair in zip("ba", PAIRS):
        nisar(tmp_path / f"{name}.h5", "RIFG/swaths", pair, groups)
    stack = open_stack(tmp_path)
    assert (pairs_of(stack), round(stack.wavelength, 3)) == (PAIRS, 0.242)
    same(stack.interferogram, [holed(INTERFEROGRAM, 0)] * 2)
    same(stack.coherence, [COHERENCE] * 2)
    same(stack.mask, [np.isin(codes, [11, 23, 0x1000B])] * 2)
    same(open_stack(tmp_path, select="VV").coherence, [COHERENCE / 3] * 2)


def test_nisar_frequency_b_its_looks_and_the_flags_of_early_products(tmp_path):
    flags = np.resize(np.array([0, 1, 2, 4, 0], "u1"), SHAPE)
    groups = {"interferogram/HH/wrappedInterferogram": INTERFEROGRAM}
    file = nisar(tmp_path / "a.h5", "RIFG/swaths", PAIRS[0], groups)
    with h5py.File(file, "a") as root:
        side = root.create_group("science/LSAR/RIFG/swaths/frequencyB")
        side["centerFrequency"], side["interferogram/mask"] = 1.2935e9, flags
        side["interferogram/mask"].attrs["description"] = "layover, shadow and water"
        for polarization, sign in (("HH", -1), ("VV", 1j)):
            side[f"interferogram/{polarization}/wrappedInterferogram"] = sign * INTERFEROGRAM
        looks = root.create_group(
            "science/LSAR/RIFG/metadata/processingInformation/parameters/interferogram/frequencyB"
        )
        looks.update(numberOfRangeLooks=2, numberOfAzimuthLooks=6)
    same(open_stack(file).interferogram, INTERFEROGRAM)
    same(open_stack(file, select="frequencyB*VV").interferogram, 1j * INTERFEROGRAM)
    stack = open_stack(file, select="frequencyB")
    assert (round(stack.wavelength, 3), stack.azimuth_looks, stack.range_looks) == (0.232, 6, 2)
    same(stack.interferogram, -INTERFEROGRAM)
    same(stack.mask, flags == 0)


def test_nisar_gunw(tmp_path):
    groups = {}
    for name, step in (("wrappedInterferogram", 1), ("unwrappedInterferogram", 2)):
        layers = {"coherenceMagnitude": COHERENCE[::step, ::step], "projection": 32611}
        layers["xCoordinates"] = 400_000 + 80 * step * (np.arange(COLUMNS // step) + 0.5)
        layers["yCoordinates"] = 3_800_000 - 80 * step * (np.arange(ROWS // step) + 0.5)
        groups |= {f"{name}/HH/{key}": values for key, values in layers.items()}
    groups["wrappedInterferogram/HH/wrappedInterferogram"] = INTERFEROGRAM
    groups["unwrappedInterferogram/HH/unwrappedPhase"] = holed(UNWRAPPED, 0)[::2, ::2]
    groups["unwrappedInterferogram/mask"] = np.full((ROWS // 2, COLUMNS // 2), 11, "u1")
    groups["unwrappedInterferogram/mask"][:5] = 111
    file = nisar(tmp_path / "a.h5", "GUNW/grids", PAIRS[0], groups)
    stack = open_stack(file)
    assert (stack.rio.crs, stack.rio.transform()) == (UTM["crs"], UTM["transform"])
    same(stack.interferogram, INTERFEROGRAM)
    same(stack.coherence, COHERENCE)
    same(stack.mask, np.indices(SHAPE)[0] >= 10)
    coarse = open_stack(file, kind="unwrapped")
    same(coarse.unwrapped_phase, holed(UNWRAPPED, 0)[::2, ::2])
    same(coarse.coherence, COHERENCE[::2, ::2])

    truncate(nisar(tmp_path / f"{PAIRS[1]}.h5", "GUNW/grids", PAIRS[1], groups))
    assert PAIRS[1] in open_stack(tmp_path, skip_unreadable=True).skipped[0]


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
def test_a_huge_size_in_a_tiny_file(tmp_path, name):
    with h5py.File(tmp_path / name, "w") as root:
        root.create_dataset("phase", (10**9, 10**9), "f4", chunks=(8, 8))
    with pytest.raises(ValueError, match=f"{name} claims the sizes"):
        open_stack(tmp_path / name)


@pytest.fixture
def gmtsar(tmp_path):
    folder = tmp_path / "2020011_2020023"
    folder.mkdir()
    radar = {"y": 2.0 + 4 * np.arange(ROWS), "x": 8.0 + 16 * np.arange(COLUMNS)}
    mapped = {"lat": 19 + np.arange(ROWS) / 100, "lon": 260 + np.arange(COLUMNS) / 100}
    layers = {
        "phasefilt": holed(PHASE, 0),
        "phase": -PHASE,
        "xphase": PHASE / 9,
        "corr": COHERENCE,
        "filtcorr": COHERENCE / 2,
        "mask": holed(np.ones(SHAPE, "f4")),
        "realfilt": PHASE,
        "phasefilt_mask": holed(PHASE),
        "unwrap": UNWRAPPED,
        "display_amp": AMPLITUDE,
    }
    for name, values in layers.items():
        for end, coords in (("", radar), ("_ll", mapped)):
            grid = xr.Dataset({"z": (tuple(coords), values)}, coords)
            grid.to_netcdf(folder / f"{name}{end}.grd", engine="h5netcdf" if end else "scipy")
    return folder


@pytest.mark.parametrize(("sensor", "pair"), [(10, "20200112_20200124"), (5, "20200111_20200123")])
def test_gmtsar(gmtsar, sensor, pair):
    save(gmtsar / "a.PRM", f"SC_identity\t\t= {sensor} \nradar_wavelength\t= 0.0555\nlookdir = R\n")
    save(gmtsar / "baseline.txt", "B_perpendicular   = -31.5\n")
    stack = open_stack(gmtsar.parent)
    assert (pairs_of(stack), stack.wavelength, stack.bperp) == ((pair,), 0.0555, -31.5)
    assert (stack.rio.crs, stack.y[0]) == (None, 2)
    same(stack.phase, holed(PHASE, 0))
    same(stack.coherence, COHERENCE)
    same(stack.mask, ~HOLE)


def test_gmtsar_geocoded_and_without_a_sensor(gmtsar):
    with pytest.warns(UserWarning, match="january_first=0"):
        open_stack(gmtsar)
    stack = open_stack(gmtsar, select="*_ll.grd", january_first=0)
    assert (pairs_of(stack), stack.rio.crs) == (("20200112_20200124",), "EPSG:4326")
    same([stack.x[0], stack.y[0]], [-100, 19], atol=1e-9)
    same(stack.coherence, COHERENCE)
