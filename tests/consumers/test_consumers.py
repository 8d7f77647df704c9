"""Exports read by MintPy, dolphin and GMT. `.ci/consumers` installs these and runs the tests."""

import json
import os
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

import xunwrap
from tests.read import chains
from tests.read.chains import NETWORK, assert_unwrapped
from tests.read.samples import AMPLITUDE, COLUMNS, HOLE, ROWS, UTM, same
from tests.series import test_reference_and_terms as terms
from xunwrap.cli import main

ENVIRONMENT = os.environ.get("XUNWRAP_CONSUMERS", "")
pytestmark = pytest.mark.skipif(not ENVIRONMENT, reason="needs what .ci/consumers installs")
OFFLINE = {"troposphericDelay.method": "no", "plot": "no"}
METRES_A_YEAR = -chains.RATE * 365.25 / 36 * chains.WAVELENGTH / (4 * np.pi)
"""MintPy counts motion towards the satellite as positive."""


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    path = f"{ENVIRONMENT}/bin{os.pathsep}{os.environ['PATH']}"
    settings = os.environ | {"PATH": path, "PYTHONPATH": ""}
    done = subprocess.run(list(map(str, words)), env=settings, capture_output=True, text=True)
    if done.returncode:
        pytest.fail(done.stdout[-1000:] + done.stderr[-1500:])
    return done.stdout


def python(code, *arguments):
    return run("python", "-c", f"import json, sys, numpy as np\n{code}", *arguments)


def template(name, settings):
    Path(name).write_text("".join(f"mintpy.{key} = {value}\n" for key, value in settings.items()))
    return name


def smallbaseline(*flags):
    return run("smallbaselineApp.py", template("stack.txt", OFFLINE), "--dir", "mintpy", *flags)


def assert_velocity():
    with h5py.File("mintpy/velocity.h5") as file:
        velocity, point = file["velocity"][()], (int(file.attrs["REF_Y"]), int(file.attrs["REF_X"]))
    same(velocity[~HOLE][:-1], (METRES_A_YEAR - METRES_A_YEAR[point])[~HOLE][:-1], atol=1e-3)
    return point


@pytest.mark.parametrize("chain", [chains.tops_stack, chains.licsar])
@pytest.mark.filterwarnings("always:export to MintPy. no header gives the orbit")
def test_mintpy_completes_and_recovers_the_velocity(chain):
    chain(Path("in"))
    closed = xunwrap.open_stack("in").unwrap.coarse_fine().unwrap.close_loops(reference=(30, 20))
    # MintPy 1.6.4 cannot draw its histogram of closure errors if there is none.
    closed = closed.compute().assign_attrs(nlooks=10)
    closed.unwrapped_phase[0, -1, -1] += 2 * np.pi
    closed.unwrap.export("mintpy/inputs/ifgramStack.h5")
    assert "Normal end of smallbaselineApp processing" in smallbaseline()
    assert assert_velocity() == (30, 20)
    assert list(Path("mintpy").rglob("*velocity.kmz"))


def test_mintpy_takes_a_map_that_gmt_stored_from_south_to_north():
    stack = xunwrap.open_stack(chains.gmtsar(Path("in"), suffix="_ll"))
    chains.grd(Path("in/topo/dem_ll.grd"), chains.HEIGHT).rename("in/topo/dem.grd")
    result = stack.unwrap.coarse_fine(nlooks=10).assign(incidence=34.0, slant_range=830e3)
    result.unwrap.export("mintpy/inputs/ifgramStack.h5")
    smallbaseline("--end", "reference_point")
    assert "Normal end" in smallbaseline("--start", "correct_unwrap_error")
    assert_velocity()


@pytest.mark.filterwarnings("always:export to MintPy. the headers give only the incidence")
def test_mintpy_runs_on_a_real_stack(sample_data):
    source = sample_data / "pyrate_mexico_s1" / "cropA"
    flags = ["--close-loops", "--nlooks", "10"]
    assert main(["run", str(source), "-o", "mintpy/inputs/ifgramStack.h5", *flags]) == 0
    assert "Normal end of smallbaselineApp processing" in smallbaseline()
    with h5py.File("mintpy/velocity.h5") as file:
        assert 0.25 < np.ptp(file["velocity"]) < 0.35


def test_mintpy_fits_the_same_dem_error_step_and_period():
    rng, after = np.random.default_rng(0), np.arange(terms.YEARS.size) > 20
    motion = 0.05 * terms.YEARS + 0.03 * after + 0.01 * np.sin(2 * np.pi * terms.YEARS + 1)
    metres = (motion - 12 * terms.BASELINES / 4e5)[:, None, None] * terms.BOWL
    stack = terms.located(metres + rng.normal(0, 0.002, metres.shape))
    stack = stack.assign(incidence=30.0, slant_range=8e5, coherence=stack.height * 0 + 0.8)
    stack.assign_attrs(nlooks=9).unwrap.export("inputs/ifgramStack.h5")
    plain = stack.unwrap.timeseries(reference=(0, 0)).compute()
    plain.unwrap.export("timeseries.h5")
    ours = plain.unwrap.timeseries(steps=[terms.STEP], periods=[1], dem_error=True).compute()
    model = ["--step", terms.STEP.replace("-", ""), "--periodic", "1"]
    run("dem_error.py", "timeseries.h5", "-g", "inputs/geometryGeo.h5", "--poly-order", "1", *model)
    run("timeseries2velocity.py", "timeseries_demErr.h5", *model, "-o", "theirs.h5")
    with h5py.File("demErr.h5") as height, h5py.File("theirs.h5") as fit:
        same(height["dem"], ours.dem_error, atol=0.05)
        same(fit["velocity"], -ours.velocity, atol=2e-4)
        same(fit["step20240901"], -ours.step[0], atol=2e-4)
        same(fit["annualAmplitude"], ours.periodic_amplitude[0], atol=2e-4)


@pytest.mark.parametrize(
    ("format", "phase", "labels"),
    [
        ("isce2", "out/*/filt_fine.unw", "out/*/filt_fine.unw.conncomp"),
        ("roipac", "out/*.unw", "out/*snap_connect.byt"),
    ],
)
def test_mintpy_loads_the_unw_files(format, phase, labels):
    result = xunwrap.open_stack(chains.licsar(Path("in"))).unwrap.coarse_fine(nlooks=10).compute()
    result.unwrap.export("out", format=format)
    files = {"unwFile": phase, "connCompFile": labels}
    settings = {f"load.{key}": Path(pattern).absolute() for key, pattern in files.items()}
    settings["load.processor"] = format.removesuffix("2")
    run("smallbaselineApp.py", "-g")
    run("load_data.py", "--template", "smallbaselineApp.cfg", template("stack.txt", settings))
    with h5py.File("inputs/ifgramStack.h5") as file:
        same(file["unwrapPhase"], result.unwrapped_phase.fillna(0))
        same(file["connectComponent"], result.conncomp)
        same(file["bperp"], result.bperp)
        assert [b"_".join(pair).decode() for pair in file["date"]] == NETWORK
        corner = [float(file.attrs[key]) for key in ("X_FIRST", "Y_FIRST", "WAVELENGTH")]
    same(corner, [-99.25, 19.5, chains.WAVELENGTH], atol=1e-7)
    back = xunwrap.open_stack("inputs/ifgramStack.h5")
    same(back.unwrapped_phase, result.unwrapped_phase)
    assert back.rio.transform().almost_equals(result.rio.transform(), 1e-9)


def test_mintpy_reads_a_result_exported_into_an_isce2_folder():
    assert main(["run", str(chains.stripmap_stack(Path("in"), NETWORK[:1])), "-o", "in"]) == 0
    code = """from mintpy.utils import readfile
np.save("both", [readfile.read(sys.argv[1], datasetName=n)[0] for n in ("magnitude", "phase")])"""
    python(code, *Path("in").glob("Igrams/*/filt*.unw"))
    amplitude, phase = np.load("both.npy")
    same(amplitude, AMPLITUDE * ~HOLE, atol=1e-4)
    assert_unwrapped(phase, NETWORK[0])


def test_mintpy_reads_the_image_for_snap():
    assert main(["run", str(chains.snaphu_export(Path("in"))), "-o", "in"]) == 0
    code = "from mintpy.utils import readfile\nnp.save('phase', readfile.read(sys.argv[1])[0])"
    python(code, *Path("in").glob("Unw*.img"))
    assert_unwrapped(np.load("phase.npy"), NETWORK[0])


def test_dolphin_writes_the_input_and_reuses_the_result():
    np.savez("in", **{pair: chains.wrapped(pair) for pair in NETWORK})
    Path("work/interferograms").mkdir(parents=True)
    write = """from pathlib import Path
from dolphin import interferogram, io
place = dict(geotransform=json.loads(sys.argv[1]), projection=32611, nodata=0)
for pair, values in np.load("in.npz").items():
    io.write_arr(arr=values, output_name=f"work/interferograms/{pair}.int.tif", **place)
files = sorted(Path("work/interferograms").glob("*.int.tif"))
interferogram.estimate_interferometric_correlations(files, window_size=(3, 3))"""
    python(write, json.dumps(UTM["transform"].to_gdal()))
    stack = xunwrap.open_stack("work")
    assert (stack.source_format, stack.rio.transform()) == ("dolphin", UTM["transform"])
    same(stack.interferogram, [chains.wrapped(pair) for pair in NETWORK], atol=0.1)
    assert 0.5 < stack.coherence.values[:, ~HOLE].mean() <= 1

    assert main(["run", "work", "-o", "work"]) == 0
    read = """from pathlib import Path
from dolphin import io, unwrap
inputs = [sorted(Path("work/interferograms").glob(f"*.{end}.tif")) for end in ("int", "cor")]
phases, labels = unwrap.run(*inputs, "work/unwrapped", nlooks=5)
np.savez("out", phase=[io.load_gdal(f) for f in phases], labels=[io.load_gdal(f) for f in labels])
fills = map(io.get_raster_nodata, (phases[0], labels[0]))
print(json.dumps([io.get_raster_gt(phases[0]), *fills]))"""
    ours = xunwrap.open_stack("work/unwrapped").unwrapped_phase.fillna(0).values
    assert json.loads(python(read).splitlines()[-1]) == [list(UTM["transform"].to_gdal()), 0, 65535]
    found = np.load("out.npz")
    same(found["phase"], ours)
    for pair, phase, labels in zip(NETWORK, found["phase"], found["labels"], strict=True):
        assert_unwrapped(phase, pair)
        assert (set(labels[HOLE]), np.median(labels[~HOLE])) == ({65535}, 1)


@pytest.mark.parametrize(
    ("suffix", "region"),
    [
        ("", ["-R800/1248/400/560", "-I8/4", "-r"]),
        ("", ["-R800/1240/400/556", "-I8/4"]),
        ("_ll", ["-R260.75/260.806/19.46/19.5", "-I0.001", "-r", "-fg"]),
        ("_ll", ["-R-99.25/-99.194/19.46/19.5", "-I0.001", "-r", "-fg"]),
    ],
)
def test_gmt_finds_the_result_on_the_grid_that_it_wrote(suffix, region):
    folder = Path("intf/2020000_2020036")
    folder.mkdir(parents=True)
    phase, result = folder / f"phasefilt{suffix}.grd", folder / f"unwrap{suffix}.grd"
    np.where(HOLE, np.nan, np.angle(chains.wrapped(NETWORK[0]))).astype("f4").tofile("phase.in")
    run("gmt", "xyz2grd", "phase.in", "-ZTLf", *region, f"-G{phase}")
    assert main(["run", "intf", "-o", "intf"]) == 0

    def header(file):
        return np.array(run("gmt", "grdinfo", "-Cn", file).split(), float)

    def values(file):
        return np.array(run("gmt", "grd2xyz", file, "-ZTLa").split(), float).reshape(ROWS, COLUMNS)

    for file in (result, folder / f"conncomp{suffix}.grd"):
        same(np.delete(header(file), [4, 5]), np.delete(header(phase), [4, 5]), atol=1e-9)
    assert_unwrapped(values(result), NETWORK[0])
    same(header(result)[4:6], [np.nanmin(values(result)), np.nanmax(values(result))], atol=1e-6)
    run("gmt", "grdmath", result, phase, "SUB", "COS", "=", "misfit.grd")
    same(values("misfit.grd")[~HOLE], 1, atol=1e-6)


def test_gmt_places_a_result_from_a_geotiff():
    stack = xunwrap.open_stack(chains.licsar(Path("in"), NETWORK[:1]))
    stack.unwrap.coarse_fine().unwrap.export("a.grd")
    x, y, phase = np.array(run("gmt", "grd2xyz", "a.grd").split(), float).reshape(-1, 3).T
    same([x[0], y[0]], [-99.2495, 19.4995], atol=1e-9)
    assert_unwrapped(phase.reshape(ROWS, COLUMNS), NETWORK[0])


def test_dolphin_inverts_its_linked_phases_once_they_are_unwrapped():
    dates = xunwrap.simulate_dates((64, 64), dates=8, noise=0.1)
    days = dates.time.dt.strftime("%Y%m%d").values
    np.savez("in", **dict(zip(days, np.exp(-1j * dates.phase.values), strict=True)))
    Path("work/linked_phase").mkdir(parents=True)
    write = """from dolphin import io
place = dict(geotransform=json.loads(sys.argv[1]), projection=32611, nodata=0)
for day, values in np.load("in.npz").items():
    io.write_arr(arr=values, output_name=f"work/linked_phase/{day}.slc.tif", **place)
quality = np.full(values.shape, 0.9, "f4")
io.write_arr(arr=quality, output_name="work/linked_phase/temporal_coherence_1_2.tif", **place)"""
    python(write, json.dumps(UTM["transform"].to_gdal()))
    words = ["work/linked_phase", "-o", "work", "--format", "dolphin", "--space-time"]
    assert main(["run", *words]) == 0
    invert = """from pathlib import Path
from dolphin import io, timeseries
files = [sorted(Path("work/unwrapped").glob(f"*.{end}.tif")) for end in ("unw", "conncomp")]
quality = "work/linked_phase/temporal_coherence_1_2.tif"
found = timeseries.run(
    *files, quality_file=quality, output_dir="work/timeseries", reference_point=(3, 4), wavelength=1
)
np.save("out", [io.load_gdal(file) for file in found[0]])"""
    python(invert)
    truth = (dates.true_phase - dates.true_phase[:, 3, 4])[1:]
    # dolphin counts motion towards the satellite as positive.
    assert np.abs(np.load("out.npy") * -4 * np.pi - truth).max() < 2
